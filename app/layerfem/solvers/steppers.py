"""Equal steps on a fixed mesh: Euler's implicit method, Crank and Nicolson's, and dG(r)."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from layerfem.coefficients.equations import state_of
from layerfem.coefficients.transient import TransientEquations
from layerfem.errors import DivergenceError, InputError, SolverError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.expressions.calculus import total_derivative
from layerfem.expressions.symbols import T, symbols_in
from layerfem.fem.basis import table
from layerfem.fem.interval.profiles import Profile, initial_profile
from layerfem.fem.interval.slab import Slab, coordinates, in_time, legendre_table, radau
from layerfem.fem.interval.step import StepSystem, projection
from layerfem.mesh.moving import MovingMesh
from layerfem.problem.compiled import Terms
from layerfem.solvers.newton import newton
from layergrid.grid import Floats, Grid

MAX_STEPPER_DEGREE = 11


class Stepper(NamedTuple):
    """A method in time.

    Attributes:
        stages: Its implicit stages: r + 1 for dG(r).
        trapezoidal: Whether it is Crank and Nicolson's.
    """

    stages: int
    trapezoidal: bool = False

    @classmethod
    def named(cls, name: str) -> "Stepper":
        """The method that a user names.

        Raises:
            InputError: If there is none.
        """
        plain = re.sub(r"[\s_()]", "", str(name).lower().replace("–", "-"))
        if plain in ("euler", "crank-nicolson", "cranknicolson"):
            return cls(1, plain != "euler")
        if (parts := re.fullmatch(r"dg(\d\d?)", plain)) and int(parts[1]) <= MAX_STEPPER_DEGREE:
            return cls(int(parts[1]) + 1)
        raise InputError(
            f"there is no stepper {str(name)[:40]!r}; choose from euler, crank-nicolson, and dg0"
            f" to dg{MAX_STEPPER_DEGREE}"
        )

    @property
    def order(self) -> int:
        """Of the error at the end of a step."""
        return 2 if self.trapezoidal else 2 * self.stages - 1

    @property
    def nodes(self) -> Floats:
        """The start of a step, and its stages."""
        return np.append(0.0, radau(self.stages).stages)


class Step(NamedTuple):
    """One step.

    Attributes:
        slab: The polynomial in t through the value at the start and those at the stages.
        rates: By unknown, node, cell and mode: the u_t that the equations give there.
    """

    slab: Slab
    rates: Floats


def take_steps(
    equations: TransientEquations, grid: Grid, degree: int, stepper: Stepper, steps: int
) -> Iterator[Step]:
    """All steps in turn.

    Crank and Nicolson's is half a step of Euler's explicit method and then half of the implicit.

    Raises:
        InputError: If the data jumps in t inside a step, or the method does not suit the problem.
        SolverError: If Newton's method fails.
    """
    if stepper.trapezoidal and not all(equations.evolves):
        equations.refuse("crank-nicolson needs a derivative in t in every equation; choose dg1")
    rule, gauss = radau(stepper.stages), table(degree, ("gauss", degree + 4))
    rule = rule._replace(lift=2 * rule.lift) if stepper.trapezoidal else rule
    to_modes = np.linalg.inv(legendre_table(stepper.stages + 1, stepper.nodes))
    value = initial_profile(equations)(grid, gauss.points) @ projection(degree)
    rate = np.nan_to_num(initial_rates(equations, grid, gauss.points)) @ projection(degree)
    operators = [*equations.weak.derivatives.values(), *equations.conditions.derivatives.values()]
    capacities = equations.weak.expressions[2 * equations.size :]
    constant = equations.linear and T not in symbols_in(*operators, *capacities)
    jacobian = None
    for mesh in _equal_steps(equations, grid, steps):
        start = value + mesh.length / 2 * rate if stepper.trapezoidal else value
        before = _given(start @ gauss.derivatives[0])
        system = StepSystem(equations, mesh, degree, rule, before, damped=False)
        try:
            guess = system.coefficients(Slab(mesh, value[:, None]))
            u, last, *_ = newton(system, guess, jacobian=jacobian)
        except DivergenceError:
            now = float(mesh.origin) + mesh.begin
            raise SolverError(
                f"Newton's method did not converge in the step from t = {now:.6g}; take more steps"
                " or cells, or leave both to the solver"
            ) from None
        jacobian = last if constant else None
        values = np.concatenate([value[:, None], u[:, :, :-1]], axis=1)
        modes = in_time(to_modes, values - values[:, -1:])
        modes[:, 0] += values[:, -1]
        slab = Slab(mesh, modes)
        rates = slab.coefficients(stepper.nodes, 1) / mesh.length
        rates[:, 0] = rate
        if stepper.trapezoidal:
            rates[:, 1] = 2 * rates[:, 1] - rate
        yield Step(slab, rates)
        value, rate = values[:, -1], rates[:, -1]


def initial_rates(equations: TransientEquations, grid: Grid, fractions: Floats) -> Floats:
    """By unknown, cell and point: the u_t that the equations give for the initial formulas."""
    mesh = MovingMesh.fixed(grid, equations.span[0], 0.0, 1.0)
    where, size = coordinates(equations, mesh, np.zeros(1), fractions), equations.size
    derivatives = [list(equations.initial.expressions)]
    for _ in range(2):
        derivatives.append([total_derivative(u) for u in derivatives[-1]])
    state = state_of(equations.values(Terms(d, size), DOUBLES, where, {}) for d in derivatives)
    terms = equations.values(equations.strong, DOUBLES, where, state)
    blank = np.zeros((1, grid.cells, len(fractions)))
    with DOUBLES.active():
        return np.concatenate([blank - terms[i] / terms[size + i] for i in range(size)])


def _given(values: Floats) -> Profile:
    return lambda *_: values


def _equal_steps(equations: TransientEquations, grid: Grid, steps: int) -> Iterator[MovingMesh]:
    start, end = equations.span
    length, places = (end - start) / steps, equations.epochs.places
    for place in places:
        if ((place - start) / length).denominator != 1:
            equations.refuse(
                f"the data jumps or kinks at t = {float(place):.6g}, which is inside a step; choose"
                " steps that end there, or leave them to the solver"
            )
    for number in range(steps):
        now = start + number * length
        origin = max(place for place in places if place <= now)
        yield MovingMesh(
            grid, np.zeros((0, grid.cells + 1)), origin, float(now - origin), float(length)
        )
