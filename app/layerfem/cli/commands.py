"""The commands and their options. Only running one loads a numerical library."""

from collections.abc import Callable
from functools import reduce

import click

from layerfem.cli.ranks import Ranks
from layerfem.environment import checked_imports, version_line

_MESHES = (
    "uniform, shishkin, bakhvalov, liseikin, hp, geometric or deboor, with optional settings as in"
    " shishkin:sigma=2,gamma=1; or a file of nodes."
)

_problem = click.argument("source", metavar="PROBLEM")
_digits = click.option("--digits", type=int, metavar="D", help="Work with D decimal digits (1D).")
_stepper = click.option(
    "--stepper", metavar="NAME", help="For equal steps: euler, crank-nicolson, or dg0, dg1, ..."
)
_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
_plot = click.option("--plot", metavar="FILE", multiple=True, help="Draw to .png, .pdf or .svg.")
_table_files = click.option(
    "--out", metavar="FILE", multiple=True, help="Write to .csv, .md, .tex, .json, .html or .txt."
)


def _together[F: Callable[..., int]](*options: Callable[[F], F]) -> Callable[[F], F]:
    """One decorator for several options, which the help lists in this order."""
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


_scheme = _together(
    click.option(
        "--method",
        metavar="NAME",
        default="galerkin",
        help="galerkin (default); sdfem in 1D; combination or mixed in 2D.",
    ),
    click.option(
        "--estimator",
        metavar="NAME",
        help="linss, linss-printed, linss-talk or linss-talk-robust (1D), each with Linß's"
        " scheme; none skips the error.",
    ),
    click.option("--quadrature", type=int, metavar="Q", help="Gauss points per cell (1D)."),
    click.option(
        "--cell-type",
        metavar="NAME",
        default="quadrilateral",
        help="quadrilateral (default) or triangle (2D).",
    ),
)
_solving = _together(
    click.option("--tol", type=float, default=1e-8, metavar="T", help="Relative tolerance (1e-8)."),
    click.option("--atol", type=float, default=0.0, metavar="T", help="Absolute tolerance (0)."),
    click.option("--certify", is_flag=True, help="Prove the error in ball arithmetic (1D)."),
    _digits,
    click.option("--start", metavar="FILE", help="Start from a solution saved as .npz."),
    click.option("--mesh", metavar="SPEC", help=f"Solve once on this mesh: {_MESHES}"),
    click.option("--cells", metavar="N", help="Cells of the mesh; in 2D per direction, or 64x32."),
    click.option("--degree", metavar="R", help="The degree; in 1D also one per cell, as in 3,5,3."),
    _scheme,
    click.option(
        "--times", metavar="LIST", multiple=True, help="Times of files and outputs, as in 0.1,1,10."
    ),
    click.option("--steps", type=int, metavar="N", help="Take N equal steps in time."),
    _stepper,
    click.option(
        "--backend",
        metavar="NAME",
        default="auto",
        help="auto (default), tensor for fast diagonalisation, or dolfinx for assembly (2D).",
    ),
    click.option(
        "--at",
        metavar="POINTS",
        multiple=True,
        help="Values at 0.1,a/2; at x:y in 2D, x:t in time.",
    ),
)


def _print_versions(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        click.echo(version_line())
        context.exit()


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 2 bad input; 3 the tolerance or the proof was not reached.",
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_versions,
    help="Show the versions of layerfem, DOLFINx and PETSc.",
)
def layerfem() -> None:
    """Solve differential equations with thin layers, and report a true bound on the error.

    To start: layerfem solve linss --plot linss.png
    """


@layerfem.command(short_help="Solve a problem and report its error.")
@_problem
@click.option(
    "--set", "values", metavar="NAME=VALUE", multiple=True, help="Give a parameter a new value."
)
@_solving
@click.option(
    "--out",
    metavar="FILE",
    multiple=True,
    help="Write to .csv or .npz, or for ParaView to .vtu, .pvd or .bp (2D).",
)
@_plot
@_json
@click.pass_obj
def solve(ranks: Ranks, /, **options: object) -> int:
    """Solve PROBLEM: a .toml or .py file, or a name from `layerfem list`.

    Without --mesh, the mesh, degree and precision are chosen so that, for each unknown,
    error <= atol + tol * max|u|. Decimals in --set and --at are exact.
    """
    with checked_imports():
        from layerfem.cli.solving import run_solve

    return click.get_current_context().invoke(run_solve, ranks, **options)


@layerfem.command(short_help="Follow a branch over a parameter, or solve for lists of values.")
@_problem
@click.option(
    "--set",
    "values",
    metavar="NAME=A..B",
    multiple=True,
    help="A range; or a list, as in eps=1e-2,1e-4; or one value.",
)
@click.option("--points", type=int, metavar="N", help="Values in the range that get rows (25).")
@click.option("--log", is_flag=True, help="Space them in equal ratios.")
@click.option("--workers", type=int, metavar="N", help="Processes for lists (one for each core).")
@_solving
@_table_files
@_plot
@_json
@click.pass_obj
def sweep(ranks: Ranks, /, **options: object) -> int:
    """Solve PROBLEM for many values of its parameters.

    With a range, follow the branch from its first value, round folds, until it leaves the range.
    With lists, solve every combination. A point that fails is a row with its reason, and Ctrl-C
    keeps the rows so far.
    """
    with checked_imports():
        from layerfem.cli.solving import run_sweep

    return click.get_current_context().invoke(run_sweep, ranks, **options)


@layerfem.command(short_help="Tabulate errors and rates over cells, degrees and parameters.")
@_problem
@click.option("--mesh", metavar="SPEC", required=True, help=f"The mesh: {_MESHES}")
@click.option("--cells", metavar="LIST", multiple=True, help="As in 64,128; in 2D per direction.")
@click.option("--degree", metavar="LIST", multiple=True, help="As in 1,2 or 1..8.")
@click.option("--steps", metavar="LIST", multiple=True, help="Equal steps in time, as in 16,32.")
@_stepper
@click.option(
    "--set", "values", metavar="NAME=LIST", multiple=True, help="Values, as in eps=1e-4,1e-8."
)
@click.option(
    "--norm", metavar="LIST", multiple=True, help="Of max, l2, energy, energy-sum and balanced."
)
@click.option(
    "--against", metavar="NAME", help="Compare with exact, bisected, adaptive or interpolant."
)
@click.option("--relative", is_flag=True, help="Divide each error by the solution's norm (1D).")
@_scheme
@_digits
@_table_files
@_plot
@_json
@click.pass_obj
def study(ranks: Ranks, /, **options: object) -> int:
    """Solve PROBLEM on several meshes, and tabulate the errors and their rates.

    The errors are measured against `exact`, or without it against the solution on the twice
    bisected mesh. With time they are those at the final time, against an adaptive solution.
    """
    with checked_imports():
        from layerfem.cli.solving import run_study

    return click.get_current_context().invoke(run_study, ranks, **options)


@layerfem.command(short_help="Recompute the tables and figures of the papers.")
@click.argument("names", metavar="[linss|becher|xenophontos|roos]...", nargs=-1)
@click.option("--full", is_flag=True, help="All rows; after an interruption it goes on.")
@click.option("--out", metavar="DIR", help="The folder for the HTML report, CSV and LaTeX.")
@click.pass_obj
def reproduce(ranks: Ranks, /, **options: object) -> int:
    """Recompute the named papers, or all, and set each printed figure beside ours.

    The exit status is 3 if a check fails. A figure that is marked as not reproduced is no check.
    """
    if not ranks.first:
        return 0
    ranks.leave()
    from layerfem.cli.reproducing import run_reproduce

    return click.get_current_context().invoke(run_reproduce, **options)


@layerfem.command("list")
def list_problems() -> None:
    """List the problems that come with layerfem."""
    from layerfem.problem.catalogue import titles

    problems = titles()
    width = max(map(len, problems), default=0)
    click.echo("\n".join(f"{name:{width}}  {title}" for name, title in problems.items()))
