"""Every example in the manual and in the docstrings runs, and every link leads somewhere."""

import doctest
import math
import re
import runpy
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import layerfem as lf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT / top).with_suffix("").parts).removesuffix(".__init__")
    for top in ("app", "meshes")
    for path in sorted((ROOT / top).rglob("*.py"))
    if ">>> " in path.read_text()
]
# These have tests or benchmarks of their own, and take minutes.
LONG = ("test", "python", "mpiexec", "reproduce")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def layerfem(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", "layerfem", *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def commands(code):
    lines = [shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines()]
    return [w[1:] for w in lines if w and w[0] in ("layerfem", "./run") and w[1] not in LONG]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "csv" and (named := re.match(r"# (\S+\.csv)\n", code)):
            Path(named[1]).write_text(code)
        elif language == "toml":
            if named := re.match(r"# (\S+\.toml)\n", code):
                Path(named[1]).write_text(code)
            assert lf.solve(lf.loads(code), tol=1e-4).converged
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for arguments in commands(code):
                assert layerfem(*arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#:\s]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_readme_shows_the_real_problem_and_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = dict(reversed(blocks(ROOT / "README.md")))
    assert first["toml"] in (ROOT / "problems" / "linss.toml").read_text()
    output = layerfem(*commands(first["sh"])[0])

    def stable(text):
        # The last digits, the time and the versions depend on the machine.
        lines = [line for line in text.splitlines() if not re.match(r"\s*(time|versions|--)", line)]
        return re.sub(
            r"-?\d+\.\d+(e-?\d+)?", lambda n: f"{float(n[0]):.1g}", " ".join(lines)
        ).split()

    assert stable(output) == stable(first["text"])
    assert Path("linss.png").stat().st_size > 10_000


@pytest.mark.parametrize("module", WITH_DOCTESTS)
def test_docstring(module):
    result = doctest.testmod(import_module(module))
    assert result.attempted
    assert not result.failed


def demo(name):
    return runpy.run_path(str(ROOT / "docs" / "demos" / name))


def test_demo_boundary_layers():
    expected = math.e - 1 - 1e-6 * (1 + math.e)
    assert demo("boundary_layers.py")["integral"] == pytest.approx(expected, abs=1e-10)


def test_demo_square(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solution = demo("square.py")["solution"]
    assert solution(1e-4, 0.5) == pytest.approx(1 - math.exp(-1), abs=solution.error)
    assert Path("square.vtu").exists()


def test_demo_plain_dolfinx_in_serial_and_on_two_ranks():
    found = demo("plain_dolfinx.py")
    x = found["V"].tabulate_dof_coordinates()[:, 0]
    rate = math.sqrt(2) / found["eps"]
    exact = [(1 + t - math.exp(-rate * t) - 2 * math.exp(rate * (t - 1))) / 2 for t in x]
    error = abs(found["uh"].x.array - exact).max()
    assert error <= found["bound"] < 1e-6
    assert error <= found["eta"]

    launcher = Path(sys.executable).with_name("mpiexec")
    command = [
        launcher if launcher.exists() else "mpiexec",
        "-n",
        "2",
        sys.executable,
        found["__file__"],
    ]
    printed = subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=300
    ).stdout
    assert f"bound {found['bound']:.2e}" in printed
    assert printed.count("bound") == 1
