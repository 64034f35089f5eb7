"""Whether the installed DOLFINx suits, the versions that reports name, and the cache."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from layerfem.errors import LayerfemError

NEEDED = "0.11"
_REMEDY = (
    f"install DOLFINx {NEEDED} with a real, double-precision PETSc in a new environment:"
    " on Linux x86-64 `pip install"
    f" 'dolfinx-solver-real=={NEEDED}.*'`, elsewhere `conda install -c conda-forge"
    f" fenics-dolfinx={NEEDED}`"
)


class InstallationError(LayerfemError, ImportError):
    """DOLFINx is missing or does not suit (exit status 2)."""


def require_dolfinx() -> None:
    """Import DOLFINx and PETSc, and check the version and the scalar type.

    Raises:
        InstallationError: With what was found and what to install.
    """
    for name in "mpi4py.MPI", "dolfinx":
        _imported(name)
    _check(sys.modules["dolfinx"])
    _imported("petsc4py.PETSc")


@contextmanager
def checked_imports() -> Iterator[None]:
    """Check the DOLFINx that the block imports or fails on. It imports none that is not needed.

    Raises:
        InstallationError: If that DOLFINx is missing or does not suit.
    """
    try:
        yield
    except (ImportError, AttributeError, TypeError, RuntimeError) as error:
        if not isinstance(error, LayerfemError):
            require_dolfinx()
        raise
    if "dolfinx" in sys.modules:
        _check(sys.modules["dolfinx"])


def cache_directory() -> Path:
    """Where compiled code is kept: $LAYERFEM_CACHE, or layerfem in the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("LAYERFEM_CACHE") or Path(home) / "layerfem")


def versions() -> dict[str, str]:
    """The versions of layerfem, DOLFINx and PETSc, read without starting MPI where possible."""
    from importlib.metadata import PackageNotFoundError, version

    def installed(module: str, *distributions: str) -> str:
        if number := getattr(sys.modules.get(module), "__version__", None):
            return str(number)
        for name in distributions:
            try:
                return version(name)
            except PackageNotFoundError:
                continue
        try:
            return str(import_module(module).__version__)
        except (ImportError, AttributeError):
            return "unknown"

    petsc = sys.modules.get("petsc4py.PETSc")
    return {
        "layerfem": installed("layerfem", "layerfem"),
        "DOLFINx": installed("dolfinx", "fenics-dolfinx", "dolfinx-solver-real"),
        "PETSc": ".".join(map(str, petsc.Sys.getVersion())) if petsc else installed("petsc4py"),
    }


def version_line() -> str:
    """The `versions` in one line."""
    return ", ".join(f"{name} {number}" for name, number in versions().items())


def _imported(name: str) -> None:
    try:
        import_module(name)
    except (ImportError, RuntimeError, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InstallationError(f"{name} cannot be imported ({cause}); {_REMEDY}") from error


def _check(dolfinx: ModuleType) -> None:
    found = str(getattr(dolfinx, "__version__", "of an unknown version"))
    if found.split(".")[:2] != NEEDED.split("."):
        raise InstallationError(f"DOLFINx {found} is installed, which does not suit; {_REMEDY}")
    scalar = dolfinx.default_scalar_type.__name__
    if scalar != "float64":
        raise InstallationError(f"this DOLFINx computes in {scalar}, not in float64; {_REMEDY}")
