"""Writing files so that a failure or an interruption never leaves half of one."""

import errno
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from layerfem.errors import InputError

type PathLike = str | os.PathLike[str]

_PREFIX = ".layerfem-"


def check_path(path: PathLike, suffixes: Collection[str] = ()) -> Path:
    """Refuse a file that could not be written, before any work is spent on it.

    Args:
        path: The file, which may exist. Nothing is left behind or changed.
        suffixes: If given, the name must end in one of them, in either letter case.

    Returns:
        The path, with `~` expanded.

    Raises:
        InputError: With the cause and the remedy.
    """
    target = Path(os.path.expanduser(path))
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(
            f"{path}: the suffix picks the format; end the name in one of {', '.join(suffixes)}"
        )
    with _reported(path):
        real = Path(os.path.realpath(target))
        if real.exists() and not real.is_file() and not _is_adios_folder(real):
            raise InputError(f"{path}: this is a folder or a device; name an ordinary file")
        if real.exists() and not os.access(real, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=real.parent) as scratch:
            (Path(scratch) / real.name).touch()
    return target


def make_folder(path: PathLike) -> Path:
    """Create a folder for results, with its parents, and check that it takes files.

    Raises:
        InputError: If it cannot be made or written to.
    """
    folder = Path(os.path.expanduser(path))
    with _reported(path):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{path}: this is a file; name a folder")
        folder.mkdir(parents=True, exist_ok=True)
        os.rmdir(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
    return folder


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path with the same name, which replaces `path` if the block ends without error.

    Files that the block writes beside the scratch path move too, before it. A symbolic link and
    the permissions of an existing file are kept.

    Raises:
        InputError: If the file cannot be written. The old one is then untouched.
    """
    named = check_path(path)
    real = Path(os.path.realpath(named))
    with _reported(path), tempfile.TemporaryDirectory(prefix=_PREFIX, dir=real.parent) as folder:
        scratch = Path(folder) / named.name
        yield scratch
        for written in sorted(Path(folder).iterdir(), key=lambda file: file == scratch):
            target = real if written == scratch else real.with_name(written.name)
            descriptor = os.open(written, os.O_RDONLY)
            os.fsync(descriptor)
            os.close(descriptor)
            if target.exists():
                shutil.copymode(target, written)
            if written.is_dir() and _is_adios_folder(target):
                target.rename(written.with_suffix(".old"))
            os.replace(written, target)


def write_text(path: PathLike, text: str) -> None:
    """Replace a file by a text in UTF-8."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def _is_adios_folder(path: Path) -> bool:
    """Only a folder of this kind is ever replaced."""
    return path.suffix.lower() == ".bp" and (path / "md.idx").is_file()


@contextmanager
def _reported(path: PathLike) -> Iterator[None]:
    if "\0" in os.fspath(path):
        raise InputError(f"{path!r}: a path cannot hold a null character")
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: its folder does not exist; create it first") from None
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "free some space" if full else "choose another path"
        cause = error.strerror or error
        raise InputError(f"{path}: cannot be written ({cause}); {remedy}") from None
