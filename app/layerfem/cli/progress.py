"""Progress on standard error: a bar on a terminal, a line now and then in a log."""

import sys
import time
from typing import TYPE_CHECKING, Self

from layerfem.cli.entry import tell
from layerfem.output.escaping import one_line

if TYPE_CHECKING:
    import rich.progress

_SECONDS_BEFORE_BAR = 0.5
_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """A context to call with the steps done, their total and a label. Short runs show nothing."""

    def __init__(self, label: str) -> None:
        self._label, self._shown = label, time.monotonic()
        self._bar: rich.progress.Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def __call__(self, done: float, total: float, label: str = "") -> None:
        """Report how far the work is."""
        label, waited = one_line(label or self._label), time.monotonic() - self._shown
        if sys.stderr is None or not sys.stderr.isatty():
            if waited >= _SECONDS_BETWEEN_LINES:
                tell(f"{label}: {done:g} of {total:g} done")
                self._shown = time.monotonic()
        elif self._bar is not None or waited >= _SECONDS_BEFORE_BAR:
            self._bar = self._bar or _started_bar()
            self._bar.update(self._bar.task_ids[0], completed=done, total=total, description=label)


def _started_bar() -> "rich.progress.Progress":
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("")
    bar.start()
    return bar
