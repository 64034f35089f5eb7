"""Differential equations with thin layers, solved on FEniCSx with a true error bound.

This file lists the public names. Each is imported on first use, so that the command line can
answer `--help` without loading DOLFINx.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from layerfem.environment import checked_imports

if TYPE_CHECKING:
    from layerfem.errors import InputError as InputError
    from layerfem.errors import LayerfemError as LayerfemError
    from layerfem.errors import SolverError as SolverError
    from layerfem.fem.interval.lagrange import create_mesh as create_mesh
    from layerfem.fem.mapped.user_mesh import refine_to_layers as refine_to_layers
    from layerfem.output.archive import load_solution as load_solution
    from layerfem.output.save import plot as plot
    from layerfem.output.save import save as save
    from layerfem.plane import PlaneSolution as PlaneSolution
    from layerfem.problem.files import load as load
    from layerfem.problem.files import loads as loads
    from layerfem.problem.problem import Problem as Problem
    from layerfem.result import Result as Result
    from layerfem.solution import Solution as Solution
    from layerfem.solving.solve import create_grid as create_grid
    from layerfem.solving.solve import solve as solve
    from layerfem.studies.functions import error_bound as error_bound
    from layerfem.studies.functions import error_norms as error_norms
    from layerfem.studies.functions import linss_estimator as linss_estimator
    from layerfem.studies.results import Study as Study
    from layerfem.studies.study import study as study
    from layerfem.studies.sweep import sweep as sweep
    from layerfem.studies.sweep_results import Sweep as Sweep

_HOMES = {
    "InputError": "errors",
    "LayerfemError": "errors",
    "SolverError": "errors",
    "Problem": "problem.problem",
    "load": "problem.files",
    "loads": "problem.files",
    "solve": "solving.solve",
    "Result": "result",
    "Solution": "solution",
    "PlaneSolution": "plane",
    "save": "output.save",
    "plot": "output.save",
    "load_solution": "output.archive",
    "create_mesh": "fem.interval.lagrange",
    "refine_to_layers": "fem.mapped.user_mesh",
    "create_grid": "solving.solve",
    "study": "studies.study",
    "Study": "studies.results",
    "sweep": "studies.sweep",
    "Sweep": "studies.sweep_results",
    "error_bound": "studies.functions",
    "error_norms": "studies.functions",
    "linss_estimator": "studies.functions",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'layerfem' has no attribute {name!r}")
    with checked_imports():
        value = globals()[name] = getattr(import_module(f"layerfem.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
