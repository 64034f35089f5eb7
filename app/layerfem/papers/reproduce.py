"""`reproduce`: run the recipes of some papers, and report each printed figure beside ours."""

import os
from collections.abc import Callable, Iterable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import cast

from layerfem.options import check_choice
from layerfem.output.files import PathLike, check_path, make_folder
from layerfem.papers.recipe import Paper
from layerfem.papers.report import Chapter, Reproduction
from layerfem.papers.running import Task, forget, run_in_turn, run_on_all_cores

PAPERS = ("linss", "becher", "xenophontos", "roos")
"""Each is a module of this package, as `recipe` describes it."""


def reproduce(
    names: str | Iterable[str] = (),
    *,
    full: bool = False,
    out: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Reproduction:
    """Recompute the tables and figures of some papers.

    Args:
        names: Some of "linss", "becher", "xenophontos" and "roos"; by default all.
        full: All rows, on all cores within 4 GB. After an interruption, the same call goes on from
            the finished rows.
        out: A folder for the HTML report, and for each table as CSV and LaTeX.
        progress: Called with the jobs done and their total.

    Returns:
        The tables as `text()`, the `files`, and the `failures`: the checks that fail.

    Raises:
        InputError: If a name is unknown or the folder cannot be written.
        SolverError: If a computation fails.
    """
    known = [name for name in PAPERS if find_spec(f"{__package__}.{name}")]
    asked = [names] if isinstance(names, str) else names
    chosen = list(dict.fromkeys(str(name).casefold() for name in asked)) or known
    for name in chosen:
        check_choice("paper", name, known)
    return reproduce_modules([f"{__package__}.{name}" for name in chosen], full, out, progress)


def reproduce_modules(
    modules: list[str],
    full: bool = False,
    out: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Reproduction:
    """`reproduce`, for recipes given by the full names of their modules."""
    folder = None if out is None else make_folder(out)
    if folder is not None:
        check_path(folder / "report.html")
    papers = {module: cast(Paper, import_module(module)) for module in modules}
    tasks = [Task(m, *item) for m, paper in papers.items() for item in paper.jobs(full).items()]
    store, progress = _store(folder).expanduser(), progress or (lambda *_: None)
    if full:
        results = run_on_all_cores(tasks, make_folder(store).resolve(), progress)
    else:
        results = run_in_turn(tasks, progress)
    chapters = []
    for module, paper in papers.items():
        own = {
            t.label: result for t, result in zip(tasks, results, strict=True) if t.module == module
        }
        name = module.rpartition(".")[2]
        chapters.append(Chapter(name, paper.TITLE, paper.SOURCE, list(paper.sections(own))))
    files = Reproduction(chapters).write(folder) if folder else []
    if full:
        forget(tasks, store)
    return Reproduction(chapters, files)


def _store(folder: Path | None) -> Path:
    """Where the finished jobs of a full run wait for the rest."""
    if folder is not None:
        return folder / "finished-rows"
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "layerfem" / "finished-rows"
