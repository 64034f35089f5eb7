"""The settings of a solve, checked before any work starts."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fractions import Fraction
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from layerfem import limits
from layerfem.errors import InputError
from layergrid import Grid, MeshSpec

METHODS = {1: ("galerkin", "sdfem"), 2: ("galerkin", "combination", "mixed")}
LINSS_ESTIMATORS = ("linss", "linss-printed", "linss-talk", "linss-talk-robust")
ESTIMATORS = {1: (*LINSS_ESTIMATORS, "none"), 2: ("none",)}

type Report = Callable[[float, float, str], None]
"""Takes the work done, its total, and a label."""


@dataclass(frozen=True)
class SolverOptions:
    """The keywords of `layerfem.solve`, which documents them."""

    tol: float = 1e-8
    atol: float = 0.0
    certify: bool = False
    digits: int | None = None
    mesh: str | MeshSpec | Grid | Sequence[Grid] | ArrayLike | None = None
    cells: int | tuple[int, int] | None = None
    degree: int | Sequence[int] | None = None
    method: str = "galerkin"
    estimator: str | None = None
    quadrature: int | None = None
    cell_type: str = "quadrilateral"
    backend: str = "auto"
    at: Sequence[Sequence[float | str | Fraction]] = ()
    times: Sequence[float | str | Fraction] | None = None
    steps: int | None = None
    stepper: str | None = None
    progress: Report | None = None

    def check(self, dimension: int) -> None:
        """Refuse settings that are wrong, past a limit, or at odds with each other.

        Raises:
            InputError: With the setting and the remedy.
        """
        self._check_tolerance()
        for name, most in (
            ("digits", limits.MAX_DIGITS),
            ("degree", limits.MAX_DEGREE),
            ("cells", limits.MAX_CELLS),
            ("steps", limits.MAX_CELLS),
            ("quadrature", 4 * limits.MAX_DEGREE),
        ):
            _check_counts(name, getattr(self, name), most)
        check_choice("method", self.method, METHODS[dimension], f" in {dimension}D")
        check_choice("cell_type", self.cell_type, ("quadrilateral", "triangle"))
        check_choice("backend", self.backend, ("auto", "tensor", "dolfinx"))
        if self.estimator is not None:
            check_choice("estimator", self.estimator, ESTIMATORS[dimension], f" in {dimension}D")
        if dimension == 2 and (self.certify or self.digits or self.quadrature):
            raise InputError(
                "certify, digits and quadrature are for problems in 1D; leave them out"
            )
        if self.certify and self.estimator is not None:
            raise InputError("certify brings its own error bound; leave out the estimator")
        if self.estimator in LINSS_ESTIMATORS and self.method != "galerkin":
            raise InputError(
                "Linß's estimators are proved for his own scheme; leave out the method"
            )
        fixed = [
            name
            for name in ("cells", "degree", "estimator", "quadrature")
            if getattr(self, name) is not None
        ]
        fixed += ["method"] * (self.method != "galerkin")
        if self.mesh is None and fixed:
            raise InputError(
                f"{' and '.join(fixed)} can only be set with a mesh; add one (such as --mesh"
                " shishkin --cells 64 --degree 2), or leave the choice to the solver"
            )

    def _check_tolerance(self) -> None:
        for name, value in ("tol", self.tol), ("atol", self.atol):
            if not (isinstance(value, Real) and math.isfinite(value) and value >= 0):
                raise InputError(
                    f"{name} must be a finite number that is not negative, not {value!r}"
                )
        if self.atol == 0 and self.tol < 10.0 ** (10 - limits.MAX_DIGITS):
            raise InputError(
                f"tol must be at least 1e{10 - limits.MAX_DIGITS}, unless atol is given"
            )


def _check_counts(name: str, given: int | Sequence[int] | None, most: int) -> None:
    if given is None:
        return
    values = np.ravel(given).tolist()
    if not values or not all(type(v) is int and 1 <= v <= most for v in values):
        raise InputError(f"{name} must be a whole number from 1 to {most}, not {str(given)[:40]}")


def check_choice(name: str, given: str, choices: Collection[str], where: str = "") -> None:
    """Refuse a name that is not one of the choices, with a suggestion."""
    if given not in choices:
        close = get_close_matches(str(given).lower(), choices, n=1)
        advice = f"did you mean {close[0]!r}? Choose" if close else "choose"
        raise InputError(f"there is no {name} {given!r}{where}; {advice} from {', '.join(choices)}")
