"""The program's frame: however a command ends, there is an exit status and at most one message."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from layerfem.cli.ranks import Ranks
from layerfem.errors import LayerfemError, SolverError

DONE, DEFECT, BAD_INPUT, NOT_REACHED = 0, 1, 2, 3
INTERRUPTED, PIPE_CLOSED = 130, 141  # As shells report SIGINT and SIGPIPE.
_OBJECTS_BEFORE_COLLECTING = 50_000
OUT_OF_MEMORY = "out of memory; use fewer cells or digits, a lower degree or a looser tolerance"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, by default with the program's arguments, and return the exit status."""
    if arguments is None:
        # Imports make little garbage. Looking for it as often as usual slows a short run.
        gc.set_threshold(_OBJECTS_BEFORE_COLLECTING)
    ranks, message = Ranks(), ""
    try:
        with ranks.one_voice(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _run(list(sys.argv[1:] if arguments is None else arguments), ranks)
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("LAYERFEM_DEBUG"):
            sys.excepthook(type(error), error, error.__traceback__)
        status, message = _explained(error)
    if message and ranks.first:
        tell(message)
    if not ranks.finish(failed=bool(message)):
        if not ranks.first:
            tell(f"rank {ranks.number}: {message}")
        ranks.abort(status)
    return status if ranks.first else DONE


def tell(message: str) -> None:
    """A line on standard error."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"layerfem: {message}", file=sys.stderr, flush=True)


def _run(arguments: list[str], ranks: Ranks) -> int:
    import click

    from layerfem.cli.commands import layerfem

    # PETSc's handler would answer a closed pipe with a page of advice and an abort.
    if "-no_signal_handler" not in (options := os.environ.get("PETSC_OPTIONS", "")):
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".strip()
    if hasattr(sys.stdout, "reconfigure"):  # A title may have letters that the locale lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with layerfem.make_context("layerfem", arguments or ["--help"], obj=ranks) as context:
            return layerfem.invoke(context) or DONE
    except click.exceptions.Exit as early:
        return early.exit_code
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "layerfem"
        tell(f"error: {error.format_message()} See `{command} --help`.")
        return BAD_INPUT


def _explained(error: BaseException) -> tuple[int, str]:
    # Compiled libraries wrap a Ctrl-C that arrives inside them in errors of their own.
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            return INTERRUPTED, "interrupted"
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, LayerfemError):
        return NOT_REACHED if isinstance(error, SolverError) else BAD_INPUT, f"error: {error}"
    if isinstance(error, MemoryError):
        return NOT_REACHED, f"error: {OUT_OF_MEMORY}"
    if isinstance(error, OSError):
        _drop_unwritten_output()
        if isinstance(error, BrokenPipeError):
            return PIPE_CLOSED, "standard output was closed before all of it was written"
        place = error.filename or "input or output"
        return BAD_INPUT, f"error: {place} failed ({error.strerror or error})"
    return DEFECT, (
        f"internal error ({type(error).__name__}: {error}); this is a defect in layerfem, and"
        " LAYERFEM_DEBUG=1 shows where it is"
    )


def _drop_unwritten_output() -> None:
    """Python would try the same write again as it exits, and complain."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tell(f"warning: {message}")
