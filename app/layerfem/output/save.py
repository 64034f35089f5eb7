"""`save` and `plot`: a solution or a study as a file or a picture, by the suffix."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from layerfem.errors import InputError
from layerfem.output import formats
from layerfem.output.files import PathLike, check_path, replacing, write_text
from layerfem.result import Result
from layerfem.studies.results import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each writer is imported when it is needed: Matplotlib alone takes longer to load than DOLFINx.


def save(result: Result | Study, path: PathLike) -> None:
    """Write a solution or a study to a file. An existing one is replaced only by a whole new one.

    Args:
        result: What `solve`, `load_solution` or `study` returned.
        path: For a solution `.csv`, `.npz` (see `load_solution`), or for ParaView `.vtu`, `.pvd`
            and in 2D `.bp`. For a study `.csv`, `.md`, `.tex`, `.json`, `.html` or `.txt`.

    Raises:
        InputError: If the suffix is another, or the path cannot be written.
    """
    _checked(result)
    if isinstance(result, Study):
        from layerfem.output.study_table import study_text

        write_text(path, study_text(result, check_path(path, formats.TABLES).suffix.lower()))
        return
    solution: Any = result
    target = check_solution_path(path, solution.problem.dimension)
    writer: Any
    if target.suffix.lower() == ".csv":
        from layerfem.output.samples import write_samples as writer
    elif target.suffix.lower() == ".npz":
        from layerfem.output.archive import write_archive as writer
    elif solution.problem.dimension == 1:
        from layerfem.output.paraview import write_curves as writer
    else:
        from layerfem.output.plane_paraview import write

        write(solution, target)
        return
    with replacing(path) as scratch:
        writer(solution, scratch)


def plot(result: Result | Study, path: PathLike | None = None) -> "Figure":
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

    subject = _checked(result)
    if path is not None:
        check_path(path, formats.PICTURES)
    draw: Any
    if isinstance(subject, Study):
        from layerfem.output.study_picture import draw_study as draw
    elif subject.problem.dimension == 1:
        from layerfem.output.line_picture import draw_line as draw
    else:
        from layerfem.output.plane_picture import draw_plane as draw
    with styled():
        figure = draw(subject)
    if path is not None:
        save_figure(figure, path)
    return figure


def check_solution_path(path: PathLike, dimension: int) -> Path:
    """`check_path` for a solution: a `.bp` is a folder, and a `.pvd` has a `.vtu` beside it."""
    target = Path(os.path.expanduser(path))
    if dimension == 2 and target.suffix.lower() == ".bp" and os.path.isfile(target / "md.idx"):
        check_path(target / "md.idx")
        return target
    check_path(path, formats.SOLUTIONS[dimension])
    if target.suffix.lower() == ".pvd":
        check_path(target.with_suffix(".vtu"))
    return target


def _checked(result: Any) -> Result | Study:
    if not isinstance(result, Result | Study):
        raise InputError(f"expected a solution or a study, not a {type(result).__name__}")
    return result
