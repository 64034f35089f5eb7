"""Compiling forms so that neither a killed run nor a second run spoils FFCx's cache."""

from filelock import FileLock
from mpi4py import MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem

from layerfem.environment import cache_directory
from layerfem.errors import SolverError

# By default FFCx rounds basis values within 1e-9 of 0 and within 1e-6 of 1.
_OPTIONS = {"scalar_type": np.float64, "table_rtol": 1e-15, "table_atol": 1e-15}


def compile_form(form: ufl.Form, comm: MPI.Comm = MPI.COMM_SELF) -> fem.forms.CompiledForm:
    """A form compiled apart from any data, to be bound with `dolfinx.fem.create_form`.

    Each rank compiles or loads for itself, one at a time, so `comm` needs no agreement.

    Raises:
        SolverError: If the cache cannot be written or the C compiler fails.
    """
    folder = cache_directory() / form.signature()[:24]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # The system frees the lock of a killed process, whereas FFCx would wait for its files.
        with FileLock(folder / "lock"):
            for source in folder.glob("*.c"):
                ready = source.with_suffix(".c.cached")
                if not (ready.exists() and any(folder.glob(f"{source.stem}*.so"))):
                    source.unlink()
                    ready.unlink(missing_ok=True)
            try:
                return fem.compile_form(MPI.COMM_SELF, form, _OPTIONS, {"cache_dir": folder})
            except (FileExistsError, ImportError):  # A power cut or a purge damaged the files.
                for damaged in folder.glob("libffcx_*"):
                    damaged.unlink()
                return fem.compile_form(MPI.COMM_SELF, form, _OPTIONS, {"cache_dir": folder})
    except OSError as error:
        raise SolverError(
            f"cannot keep compiled forms in {folder.parent} ({error}); set LAYERFEM_CACHE to a"
            " folder that you can write to"
        ) from error
    except Exception as error:  # cffi, setuptools and DOLFINx each wrap a compiler's failure.
        raise SolverError(
            f"FFCx could not compile a form ({error}); it needs a C compiler and Python's headers"
            " (on Debian: apt install gcc python3-dev)"
        ) from error
