"""`save` and `plot`: a solution or a study as a file or a picture, by the suffix."""

import pkgutil
from pathlib import Path
from typing import TYPE_CHECKING

from layerfem.errors import InputError
from layerfem.output import formats
from layerfem.output.files import PathLike, check_path, replacing, write_text
from layerfem.ranks import exclusive
from layerfem.solution import Solution
from layerfem.studies.results import Study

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
    **dict.fromkeys(("quadrilateral", "triangle", "mixed"), "plane_picture:draw_plane"),
}
"""By the kind of function. One that is not here is drawn as its snapshot."""


def save(result: Solution | Study, path: PathLike) -> None:
    """Write a solution or a study to a file. An existing one is replaced only by a whole new one.

    Of the ranks that solved a problem together, only the first writes.

    Args:
        result: What `solve`, `load_solution` or `study` returned.
        path: For a solution `.csv`, `.npz` (see `load_solution`), or for ParaView `.vtu`, `.pvd`
            and in 2D `.bp`. For a study `.csv`, `.md`, `.tex`, `.json`, `.html` or `.txt`.

    Raises:
        InputError: If the suffix is another, or the path cannot be written.
    """
    _check(result)
    if isinstance(result, Study):
        from layerfem.output.study_table import study_text

        write_text(path, study_text(result, check_path(path, formats.TABLES).suffix.lower()))
    elif result.comm is None or result.comm.rank == 0:
        suffix = check_solution_path(path, result.problem.dimension).suffix.lower()
        with exclusive, replacing(path) as scratch:
            pkgutil.resolve_name(f"layerfem.output.{_WRITERS[suffix]}")(result, scratch)


def plot(result: Solution | Study, path: PathLike | None = None) -> "Figure":
    """Draw a solution with a zoom on each layer and its mesh, or a study's convergence.

    No screen is needed, and pyplot's figures and settings are left alone.

    Args:
        result: What `solve`, `load_solution` or `study` returned.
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
    drawing = "study_picture:draw_study"
    if isinstance(result, Solution):
        drawing = _PICTURES.get(result.field.kind) or _PICTURES[result.field.snapshot().kind]
    with exclusive, styled():
        figure = pkgutil.resolve_name(f"layerfem.output.{drawing}")(result)
    if path is not None:
        save_figure(figure, path)
    return figure


def check_solution_path(path: PathLike, dimension: int) -> Path:
    """`check_path` for a solution: a `.pvd` has a `.vtu` beside it."""
    target = check_path(path, formats.SOLUTIONS[dimension])
    if target.suffix.lower() == ".pvd":
        check_path(target.with_suffix(".vtu"))
    return target


def _check(result: object) -> None:
    if not isinstance(result, Solution | Study):
        raise InputError(f"expected a solution or a study, not a {type(result).__name__}")
