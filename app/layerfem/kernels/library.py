"""Finding the compiled kernels. Without them, everything runs in NumPy."""

import os
import sys
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from layerfem.environment import cache_directory
from layerfem.kernels import build

_PATIENCE = 300  # Seconds for the compiler, which needs a few.


def library() -> ModuleType | None:
    """The module that cffi made, unless there can be none or LAYERFEM_KERNELS is 0."""
    return None if os.environ.get("LAYERFEM_KERNELS") == "0" else _found()


@cache
def _found() -> ModuleType | None:
    """Installing builds it beside the sources. Failing that, it is built once in the cache."""
    name = build.module_name()
    if installed := _loaded(build.SOURCES, name):
        return installed
    with suppress(OSError, RuntimeError):  # The latter if there is no home.
        folder = cache_directory().absolute() / "kernels"
        return _loaded(folder, name) or _built(folder, name)
    return None


def _loaded(folder: Path, name: str) -> ModuleType | None:
    for path in (folder / (name + suffix) for suffix in EXTENSION_SUFFIXES):
        spec = spec_from_file_location(name, path) if path.exists() else None
        if spec is not None:
            with suppress(ImportError):  # It is damaged, or for another machine.
                return module_from_spec(spec)
    return None


def _built(folder: Path, name: str) -> ModuleType | None:
    """One process or thread compiles at a time, and the file appears whole or not at all."""
    import subprocess
    from shutil import rmtree
    from tempfile import TemporaryDirectory

    from filelock import FileLock

    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "lock"), TemporaryDirectory(dir=folder) as scratch:
        if found := _loaded(folder, name):
            return found
        for left_over in set(folder.glob("tmp*")) - {Path(scratch)}:
            rmtree(left_over, ignore_errors=True)
        # In a process of its own, since cffi changes the working directory.
        command = [sys.executable, "-P", build.__file__, scratch]
        with suppress(subprocess.SubprocessError):
            subprocess.run(command, check=True, capture_output=True, timeout=_PATIENCE)
            for path in Path(scratch).glob(f"{name}*.so"):
                with path.open("rb") as file:
                    os.fsync(file.fileno())
                path.replace(folder / path.name)
    return _loaded(folder, name)
