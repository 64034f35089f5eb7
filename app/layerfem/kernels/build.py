"""Compiling the kernels: `python build.py FOLDER`, or from setup.py, which has no layerfem yet."""

import sys
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cffi import FFI

SOURCES = Path(__file__).parent

# Outward rounding counts on each operation being rounded by itself, whatever CFLAGS says.
_OPTIONS = ["-O3", "-g0", "-fno-fast-math", "-ffp-contract=off", "-fno-math-errno"]


def module_name() -> str:
    """A name that changes with the sources, so that a stale library is never loaded."""
    files = sorted(SOURCES.glob("*.[ch]"))
    return f"_kernels_{zlib.crc32(b''.join(map(Path.read_bytes, files))):08x}"


def builder(package: str = "") -> "FFI":
    """What compiles the module."""
    from cffi import FFI

    ffi = FFI()
    ffi.cdef((SOURCES / "kernels.h").read_text())
    ffi.set_source(
        package + module_name(),
        '#include "kernels.c"',
        include_dirs=[str(SOURCES.resolve())],
        libraries=["m"],
        extra_compile_args=_OPTIONS,
    )
    return ffi


if __name__ == "__main__":
    builder().compile(tmpdir=sys.argv[1])
