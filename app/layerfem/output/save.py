"""`save` and `plot`: a solution, a study or a sweep as a file or a picture, by the suffix."""

import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, cast

from layerfem.errors import InputError
from layerfem.output import formats
from layerfem.output.files import PathLike, check_path, replacing, write_text
from layerfem.output.numbers import json_text
from layerfem.output.tables import Table
from layerfem.ranks import exclusive
from layerfem.solution import Solution
from layerfem.studies.results import Tabulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each writer is imported when it is needed: Matplotlib alone takes longer to load than DOLFINx.
_WRITERS = {
    ".csv": "samples:write_samples",
    ".npz": "archive:write_archive",
    ".vtu": "paraview:write_vtu",
    ".pvd": "paraview:write_pvd",
    ".bp": "paraview:write_bp",
}
_PICTURES = {
    "interval": "line_picture:draw_line",
    "history": "time_picture:draw_time",
    "mapped": "domain_picture:draw_domain",
    **dict.fromkeys(("quadrilateral", "triangle", "mixed"), "plane_picture:draw_plane"),
}
"""By the kind of function. One that is not here is drawn as its snapshot."""
_TABULATED = {
    "study": ("study_table:study_table", "study_table:study_record", "study_picture:draw_study"),
    "sweep": ("sweep_table:sweep_table", "sweep_table:sweep_record", "sweep_picture:draw_sweep"),
}
"""By the kind of result: what makes its table, its JSON object and its picture."""
_RENDERERS = {
    ".csv": Table.csv,
    ".md": Table.markdown,
    ".tex": Table.latex,
    ".html": Table.html,
    ".txt": Table.text,
}


def save(result: Solution | Tabulated, path: PathLike) -> None:
    """Write a result to a file. An existing one is replaced only by a whole new one.

    Of the ranks that solved a problem together, only the first writes for ParaView.

    Args:
        result: What `solve`, `load_solution`, `study` or `sweep` returned.
        path: For a solution `.csv`, `.npz` (see `load_solution`), or for ParaView `.vtu`, `.pvd`
            and in 2D `.bp`. For the others `.csv`, `.md`, `.tex`, `.json`, `.html` or `.txt`.

    Raises:
        InputError: If the suffix is another, or the path cannot be written.
    """
    _check(result)
    if isinstance(result, Tabulated):
        write_text(path, table_text(result, check_path(path, formats.TABLES).suffix.lower()))
        return
    writer = _WRITERS[check_solution_path(path, result.problem.dimension).suffix.lower()]
    if not (writer.startswith("paraview") and result.comm and result.comm.rank):
        with exclusive, replacing(path) as scratch:
            _named(writer)(result, scratch)


def table_of(result: Tabulated, *, for_programs: bool = False) -> Table:
    """The table of a study or a sweep."""
    return cast("Table", _named(_TABULATED[result.kind][0])(result, for_programs=for_programs))


def table_text(result: Tabulated, suffix: str) -> str:
    """The contents of a file with one of the suffixes in `formats.TABLES`."""
    if suffix == ".json":
        return json_text(_named(_TABULATED[result.kind][1])(result))
    return _RENDERERS[suffix](table_of(result, for_programs=suffix == ".csv"))


def plot(result: Solution | Tabulated, path: PathLike | None = None) -> "Figure":
    """Draw a solution with a zoom on each layer and its mesh, a study, or a sweep.

    No screen is needed, and pyplot's figures and settings are left alone.

    Args:
        result: What `solve`, `load_solution`, `study` or `sweep` returned.
        path: If given, a `.png`, `.pdf` or `.svg` file to write.

    Returns:
        The Matplotlib figure, to change further or to save.

    Raises:
        InputError: If the suffix is another, or the path cannot be written.
    """
    from layerfem.output.style import save_figure, styled

    _check(result)
    if path is not None:
        check_path(path, formats.PICTURES)
    if isinstance(result, Solution):
        drawing = _PICTURES.get(result.field.kind) or _PICTURES[result.field.snapshot().kind]
    else:
        drawing = _TABULATED[result.kind][2]
    with exclusive, styled():
        figure = cast("Figure", _named(drawing)(result))
    if path is not None:
        save_figure(figure, path)
    return figure


def check_solution_path(path: PathLike, dimension: int) -> Path:
    """`check_path` for a solution: a `.pvd` has a `.vtu` beside it."""
    target = check_path(path, formats.SOLUTIONS[dimension])
    if target.suffix.lower() == ".pvd":
        check_path(target.with_suffix(".vtu"))
    return target


def _named(name: str) -> Callable[..., object]:
    return pkgutil.resolve_name(f"layerfem.output.{name}")


def _check(result: object) -> None:
    if not isinstance(result, Solution | Tabulated):
        raise InputError(f"expected a solution, a study or a sweep, not a {type(result).__name__}")
