"""Build the sdist, and the wheel from it; install that in a new environment and use it there."""

import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDERS = {"app/": "", "meshes/": "", "problems/": "layerfem/catalogue/"}


def output(*command: str | Path, cwd: Path) -> str:
    """What a command prints, with nothing of the checkout's environment in its reach."""
    paths = [path for path in os.get_exec_path() if not Path(path).is_relative_to(ROOT)]
    environment = os.environ | {"PATH": os.pathsep.join(paths), "PYTHONPATH": "", "VIRTUAL_ENV": ""}
    # A form compiled earlier would hide that the new environment cannot compile one.
    environment["LAYERFEM_CACHE"] = str(cwd / "cache")
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def build(scratch: Path) -> Path:
    """The wheel, built from a copy so that no earlier build's list of files can help it."""
    products = "*.egg-info", "*.so", "__pycache__", "build", "dist", "results"
    ignore = shutil.ignore_patterns(".*", *products)
    source = shutil.copytree(ROOT, scratch / "source", ignore=ignore)
    output(sys.executable, "-m", "build", "--no-isolation", "-o", scratch, source, cwd=scratch)
    (wheel,) = scratch.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    kernels = {name for name in shipped if name.startswith("layerfem/kernels/_kernels_")}
    if len(kernels) != 1:
        sys.exit(f"the wheel should hold one compiled library, but has {kernels or 'none'}")
    expected = kernels | {
        prefix + path.relative_to(source / folder).as_posix()
        for folder, prefix in FOLDERS.items()
        for path in (source / folder).rglob("*")
        if path.is_file() and path.name != "README.md"
    }
    if shipped != expected:
        sys.exit(f"the wheel lacks {expected - shipped or 'nothing'} and adds {shipped - expected}")
    shutil.rmtree(source)
    return wheel


def install(wheel: Path, scratch: Path) -> Path:
    """The command line of a new environment that has only the wheel and what it asks for."""
    output(sys.executable, "-m", "venv", "environment", cwd=scratch)
    programs = scratch / "environment" / "bin"
    pins = ("--constraint", ROOT / "constraints.txt")
    output(programs / "pip", "install", "--no-compile", *pins, wheel, cwd=scratch)
    return programs / "layerfem"


def use(layerfem: Path, scratch: Path) -> None:
    """Exit with a message unless each kind of job works, and so finds its libraries and files."""

    def run(line: str) -> str:
        return output(layerfem, *line.split(), cwd=scratch)

    listed = set(run("list").split())
    if missing := {path.stem for path in (ROOT / "problems").glob("*.toml")} - listed:
        sys.exit(f"the installed catalogue lacks {missing}")
    if "unknown" in (versions := run("--version")):
        sys.exit(f"--version prints {versions}")
    # Away from their layers, these solutions are x, exp(x y), 1 - exp(-t) and 1.
    for line, exact, tolerance in [
        ("convection --at 0.25 --out u.csv --plot u.png", 0.25, 1e-10),
        ("convection --at 0.25 --certify", 0.25, 1e-10),
        ("roos --at 0.5:0.5 --out u.npz", math.exp(0.25), 1e-4),
        ("two-layers --at 0.5:1", 1 - math.exp(-1), 1e-4),
        ("disk --at 0.5:0", 1.0, 1e-4),
    ]:
        result = json.loads(run(f"solve {line} --tol 0 --atol {tolerance} --json"))
        if not abs(float(result["values"]["u"][0]) - exact) <= result["error"] <= tolerance:
            sys.exit(f"solve {line} should give {exact} within {tolerance}, but gave {result}")
    run("reproduce xenophontos --out report")
    for name, mark in [
        ("u.csv", b"x,u"),
        ("u.png", b"PNG"),
        ("u.npz", b"PK"),
        ("report/report.html", b"</table>"),
    ]:
        if mark not in (scratch / name).read_bytes():
            sys.exit(f"{name} lacks {mark.decode()}")


def main() -> None:
    """Check the wheel in a folder outside the checkout."""
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        wheel = build(scratch)
        use(install(wheel, scratch), scratch)
        print(f"{wheel.name} installs, solves each kind, certifies, plots and reproduces")


if __name__ == "__main__":
    main()
