"""Bring .venv up to date for ./run, which passes the recipe to record once that is done."""

import fcntl
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from importlib.metadata import Distribution, distributions
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PYTHON = VENV / "bin" / "python"
PINS = ROOT / "constraints.txt"
RECIPE = VENV / "recipe"
UNFINISHED = VENV / "unfinished"


def main(recipe: str) -> None:
    """Build, update or just adopt the environment, one caller at a time."""
    # The system frees this lock however the process ends. Children hold it too, so that a pip
    # which outlives its parent is waited for.
    lock = os.open(ROOT, os.O_RDONLY)
    os.set_inheritable(lock, True)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        say("waiting for another set-up of .venv")
        fcntl.flock(lock, fcntl.LOCK_EX)
    if not is_usable():
        check_machine()
        say(f"building .venv with Python {platform.python_version()}; this takes about a minute")
        create()
        install()
        UNFINISHED.unlink()
    elif not is_complete():
        say("updating .venv to the pinned versions")
        install()
    RECIPE.write_text(recipe)


def say(message: str) -> None:
    """Report progress."""
    print(f"run: {message}", file=sys.stderr, flush=True)


def succeeds(*command: str | Path, text: str = "") -> bool:
    """Whether a command runs and exits with 0, given `text` as its input."""
    try:
        return subprocess.run(command, input=text.encode(), capture_output=True).returncode == 0
    except OSError:
        return False


def is_usable() -> bool:
    """Whether .venv was finished, in this place, with a Python that is still there."""
    pip = VENV / "bin" / "pip"
    return (
        not UNFINISHED.exists()
        and pip.exists()
        and os.fsencode(PYTHON) in pip.read_bytes()
        and succeeds(PYTHON, "-I", "-c", "import sys; assert sys.version_info >= (3, 12)")
    )


def is_complete() -> bool:
    """Whether .venv has every pinned version, and this checkout with all it asks for."""
    folders = [str(folder) for folder in VENV.glob("lib/python*/site-packages")]
    # pip writes RECORD last.
    found = {name(d.name): d for d in distributions(path=folders) if d.read_text("RECORD")}
    pins = [line.split("==") for line in PINS.read_text().splitlines() if line[:1].isalpha()]
    return (
        all(name(pin) in found and found[name(pin)].version == version for pin, version in pins)
        and "layerfem" in found
        and is_current(found["layerfem"], set(found))
    )


def is_current(installed: Distribution, names: set[str]) -> bool:
    """Whether the installed layerfem is this checkout, with its requirements among `names`."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = project["dependencies"] + project["optional-dependencies"]["dev"]
    return (
        f'"{ROOT.as_uri()}"' in (installed.read_text("direct_url.json") or "")
        and installed.version == project["version"]
        and all(name(requirement) in names for requirement in required)
    )


def name(requirement: str) -> str:
    """The normalised name of the package in a requirement."""
    for mark in "<>=!~;[ ":
        requirement = requirement.partition(mark)[0]
    return requirement.lower().replace("_", "-").replace(".", "-")


def check_machine() -> None:
    """Stop with the remedy if DOLFINx could not be installed, or could not compile its forms."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        sys.exit(
            "run: pip has DOLFINx for Linux on x86-64 only. Install DOLFINx 0.11 from conda-forge"
            " and run 'pip install .' in that environment, or use the image in docker/."
        )
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(compiler[0]):
        sys.exit(
            f"run: found no C compiler ({compiler[0]}), which FEniCSx needs. Install one (Debian,"
            " Ubuntu: apt install build-essential; Fedora: dnf install gcc), or set CC to its path."
        )
    flags = ["-fsyntax-only", "-I", sysconfig.get_path("include"), "-x", "c", "-"]
    if not succeeds(*compiler, *flags, text="#include <Python.h>\n"):
        sys.exit(
            f"run: {compiler[0]} cannot compile Python.h, which FEniCSx needs. Install the headers"
            " (Debian, Ubuntu: apt install build-essential python3-dev; Fedora: dnf install"
            " python3-devel)."
        )


def create() -> None:
    """Make an empty environment, marked so that it is never trusted if the set-up stops."""
    VENV.mkdir(exist_ok=True)
    UNFINISHED.touch()
    RECIPE.unlink(missing_ok=True)
    for entry in set(VENV.iterdir()) - {UNFINISHED}:
        if entry.is_dir() and not entry.is_symlink():
            shutil.rmtree(entry)
        else:
            entry.unlink()
    call(sys.executable, "-I", "-m", "venv", VENV)


def install() -> None:
    """Install the pins, then this checkout, built by the pinned setuptools."""
    RECIPE.unlink(missing_ok=True)
    pip = (PYTHON, "-I", "-m", "pip", "install", "-qq", "--disable-pip-version-check")
    call(*pip, "--requirement", PINS)
    call(*pip, "--no-build-isolation", "--constraint", PINS, "--editable", ".[dev]")
    # As pip does for a wheel. With PYTHONDONTWRITEBYTECODE, every run would compile the source.
    call(PYTHON, "-I", "-m", "compileall", "-q", "app", "meshes")
    say("ready")


def call(*command: str | Path) -> None:
    """Run one step of the set-up."""
    if subprocess.run(command, cwd=ROOT, close_fds=False).returncode:
        sys.exit("run: the set-up failed, for the reason above. Mend that and call ./run again.")


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except KeyboardInterrupt:
        say("interrupted; the next call starts the set-up again")
        sys.exit(130)
    except OSError as error:
        sys.exit(f"run: cannot set up {VENV}: {error}")
