"""Where Newton's method starts: the user's guess, or polynomials that meet the conditions."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.polynomial import legendre

from layerfem.errors import SingularError
from layerfem.expressions.arithmetic import DOUBLES
from layerfem.fem.collocation.equations import FirstOrderEquations
from layerfem.fem.collocation.system import CollocationSystem
from layerfem.fem.collocation.trajectory import Trajectory, differentiated
from layerfem.fem.interval.field import Field
from layergrid.grid import Floats, Grid

# Heuristics. They steer the search, and no error depends on them.
_PRICE_OF_A_DEGREE = 1e-2
_FITTING_STEPS, _INVERSE_ITERATIONS = 30, 40
_SETTLED = 1e-3  # The relative change at which inverse iteration stops.
_LOBE = 0.01  # Of a mode's largest value.


def starting_constants(equations: FirstOrderEquations) -> Floats:
    """The user's starting values."""
    problem = equations.problem
    return np.array([float(problem.parameters.exact(c)) for c in problem.model.constants.values()])


def lift(equations: FirstOrderEquations, unknowns: Field, constants: Floats) -> Trajectory:
    """All components, from the user's unknowns and constants. Running integrals are left zero."""
    form, own = equations.form, Trajectory.from_field(unknowns.converted(DOUBLES), 0).coefficients
    series = np.zeros((form.size, *own.shape[1:]))
    series[len(own) : form.reported, :, 0] = constants[:, None]
    for derivative, chain in zip(own, form.chains, strict=True):
        for component in chain:
            series[component] = derivative
            derivative = differentiated(derivative) / unknowns.grid.widths[:, None]
    return Trajectory(unknowns.grid, series, form.reported)


def polynomials(equations: FirstOrderEquations, grid: Grid, degree: int) -> Iterator[Trajectory]:
    """Starts near 0, near 1, and near a lopsided bump, which has a part of every mode."""
    constants, seen = starting_constants(equations), set()
    shapes = [(0.0,), (1.0,), (1.0, 0.9, -0.7, -0.6, 0.3, 0.2)]
    for shape in shapes[::-1] if equations.form.is_eigenproblem else shapes:
        fitted = _fit(equations, constants, np.array(shape))
        if (key := fitted.astype(np.float32).tobytes()) not in seen:
            seen.add(key)
            whole = Trajectory(Grid.from_nodes(equations.interval), fitted[:, None], 0)
            yield lift(equations, whole.field.on(grid, degree), constants)


def _reading(equations: FirstOrderEquations, terms: int) -> Floats:
    """What takes the unknowns' Legendre series on the whole interval to the probes' values."""
    form, (left, right) = equations.form, equations.interval
    matrix = np.zeros((len(form.probes), len(form.chains), terms))
    for p, (probe, place) in enumerate(zip(form.probes, equations.places, strict=True)):
        for i, chain in enumerate(form.chains):
            if probe.component in chain:
                order = chain.index(probe.component) + probe.order
                basis = legendre.legder(np.eye(terms), order, 2 / equations.length)
                matrix[p, i] = legendre.legval(
                    float(2 * (place - left) / (right - left) - 1), basis
                )
    return matrix.reshape(len(matrix), -1)


def _fit(equations: FirstOrderEquations, constants: Floats, shape: Floats) -> Floats:
    """Legendre series near a shape that meet the conditions at points, by Gauss-Newton steps.

    Each degree costs more than the one before, so the lowest degrees that suffice are used.
    """
    form, count = equations.form, len(equations.form.chains)
    series = np.zeros((count, max(len(shape), max(map(len, form.chains)) + 3)))
    series[:, : len(shape)] = shape
    components = np.zeros(form.size)
    components[count : form.reported] = constants
    fixed = components[[probe.component for probe in form.probes]]
    reading = _reading(equations, series.shape[1])
    ease = np.tile(_PRICE_OF_A_DEGREE ** np.arange(series.shape[1]), count)
    for _ in range(_FITTING_STEPS):
        probed = reading @ series.ravel() + fixed
        matrix = equations.condition_matrix(probed) @ reading
        defects, scale = equations.defects(DOUBLES, probed), np.abs(matrix).max(axis=1)
        if not np.isfinite(scale + defects).all() or not scale.any():
            break
        used = scale > 0
        rows = matrix[used] / scale[used, None] * ease
        step = ease * np.linalg.lstsq(rows, defects[used] / scale[used], rcond=1e-14)[0]
        series -= step.reshape(series.shape)
        if np.abs(step).max() <= 1e-10 * np.abs(series).max():
            break
    return series


def nearest_mode(equations: FirstOrderEquations, w: Trajectory) -> Trajectory:
    """The eigenfunction whose eigenvalue is nearest to its start, by inverse iteration.

    A Newton step from (u, c) for (L - c) u = 0 gives a multiple of (L - c)^-1 u. So steps with the
    constants put back each time are inverse iteration with the shift c.
    """
    system, u = CollocationSystem(equations, w), w.coefficients.copy()
    count = len(equations.form.chains)
    # A smooth start has next to nothing of a narrow mode that changes its sign.
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, u[:count, :, :3].shape)
    u[:count, :, :3] += noise * w.sizes[:count, None, None]
    held, latest = slice(count, w.reported), w.coefficients
    with suppress(SingularError), DOUBLES.active():
        for _ in range(_INVERSE_ITERATIONS):
            following = u - system.linearise(u).solve(system.residual(u))
            if not np.isfinite(following).all():
                break
            change = np.abs(following[held] - latest[held]).max()
            # In a cluster the eigenvalue seems settled while a nearer mode is still growing.
            turn = np.abs(following - latest)[:count].max() / np.abs(following[:count]).max()
            latest, u = following, following.copy()
            u[held] = w.coefficients[held]
            if turn < _SETTLED and change < _SETTLED * np.abs(latest[held] - u[held]).max():
                break
    return system.function(_upright(system, latest))


def _upright(system: CollocationSystem, u: Floats) -> Floats:
    """The mode with its first lobe positive, if the conditions leave the sign open."""
    flipped, means = u.copy(), u[0, :, 0]
    flipped[[c for chain in system.equations.form.chains for c in chain]] *= -1
    own, other = (np.abs(system.residual(each)) for each in (u, flipped))
    first = means[np.argmax(np.abs(means) > _LOBE * np.abs(means).max())]
    return flipped if first < 0 and np.array_equal(own, other) else u
