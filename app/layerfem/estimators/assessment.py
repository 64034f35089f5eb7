"""The error of a well-resolved solution: a bound if a barrier exists, else an estimate."""

from dataclasses import replace

import numpy as np

from layerfem.errors import SingularError, SolverError
from layerfem.estimators import barrier as barriers
from layerfem.estimators import shapes
from layerfem.estimators.barrier import Barrier
from layerfem.estimators.conditioning import hidden_growth
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.estimators.hypotheses import structural_obstacle
from layerfem.estimators.operator import NodalCorrections, Operator
from layerfem.estimators.residual import sample_residual
from layerfem.expressions.arithmetic import DOUBLES, Array
from layerfem.expressions.tape import Stage
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.fem.protocols import Approximation, Discretisation
from layerfem.solvers.newton import Solved

_LOST = 10.0  # A heuristic: the allowance for a missing sample multiplies rounding too.
_ESTIMATE_ALLOWANCE = 4.0  # A safety factor on the responses to a few patterns of signs.
_MAX_DOUBTFUL_CELLS = 300

# Heuristics of the search.
_UNRESOLVED, _ABOVE_ROUNDING = 1e-4, 4  # A local error over w, and over its rounding.
_RESOLVED_PECLET, _LARGEST_EXPONENT = 4, 70


class BarrierEstimator:
    """The bound by a barrier; where a hypothesis fails, the discrete response to the residual."""

    @staticmethod
    def applies[F: Approximation](space: Discretisation[F]) -> bool:
        """Whether it is a second-order problem on an interval, in continuous elements.

        A table of the unknowns in a flux makes the residual jump at places that move.
        """
        return isinstance(space, IntervalGalerkin) and not any(
            step.function and step.jumps and step.stage == Stage.STATE
            for step in space.equations.compiled.strong.values.steps
        )

    def __init__(self, space: IntervalGalerkin) -> None:
        self._space = space

    def estimate(self, solved: Solved[Field], allowed: Array) -> ErrorEstimate[Field]:
        """The error of a Galerkin solution of degree 3 or more."""
        w, system, jacobian = solved
        jacobian = jacobian if system.linear else system.linearise(w.coefficients)
        assert isinstance(jacobian, Linearisation)
        found, doubtful = assess(w, jacobian, self._space.aim * allowed)
        if doubtful is None or (found.errors > allowed).any():
            return found
        return replace(found, request=requested_mesh(self._space, w, doubtful))


def requested_mesh(space: IntervalGalerkin, w: Field, doubtful: Array) -> Field | None:
    """The field with the doubtful cells refined, unless that would be costly."""
    finer = space.refine(w, doubtful) if w.grid.cells < _MAX_DOUBTFUL_CELLS else w
    return None if finer is w else finer


def assess(
    w: Field, jacobian: Linearisation, enough: Array
) -> tuple[ErrorEstimate[Field], Array | None]:
    """Bound or estimate the error of w.

    Args:
        w: A Galerkin solution of degree 3 or more.
        jacobian: The linearisation at w, or near it.
        enough: For each unknown, an error that needs no improving on.

    Returns:
        The error, and any cells whose refinement may turn an estimate into a bound.

    Raises:
        SingularError: If the problem amplifies its data too much for any answer to be trusted.
    """
    system = jacobian.system
    equations = system.equations
    assert (w.grid.widths > 0).all(), "the mesh is folded"
    with DOUBLES.active():
        operator = Operator(sample_residual(equations, w, system.cells))
        corrections = NodalCorrections(operator)
        needed = barriers.demand(operator, corrections)
        if not np.isfinite(needed + operator.scale).all():
            cell = int(np.argmin(np.isfinite(needed + operator.scale).all(axis=0)))
            raise SolverError(
                f"the equation is not finite for the computed solution near x ="
                f" {w.grid.nodes[cell]:.6g}; check for a root or logarithm of a quantity that"
                " reaches zero there"
            )
        residual = operator.residual
        influence = _influence(operator, corrections)
        local = (
            influence * needed / operator.scale + residual.shift,
            influence * _rounding(w, operator, corrections),
        )
        if (hidden := np.isinf(residual.remainder).any(axis=0) | operator.unresolved).any():
            sizes = np.maximum(w.sizes, local[0].max(axis=1))
            reason = (
                f"near x = {w.grid.nodes[np.argmax(hidden)]:.6g} a term has a pole, or a peak that"
                " the mesh does not resolve"
            )
            return ErrorEstimate(sizes, "estimate", reason, sizes[:, None] * hidden, local[1]), None
        reason = structural_obstacle(equations)
        if not reason and not barriers.is_elliptic(operator):
            reason = "the diffusion coefficient is not positive everywhere"
        doubtful, shift = None, residual.shift.max(axis=1)
        if residual.doubts and not reason:
            reason = next(iter(residual.doubts.values())).doubt
            # Where the data cancels, a smaller cell has more rounding: more digits must come first.
            local[1][:, [cell for cell, phi in residual.doubts.items() if phi.lost]] *= _LOST
            if coarse := [cell for cell, phi in residual.doubts.items() if phi.coarse]:
                doubtful = np.isin(np.arange(w.grid.cells), coarse)
        if not reason:
            best, computed = _best_barrier(w, operator, corrections, needed, jacobian, enough)
            if best is not None:
                errors, (indicators, rounding) = best.heights + shift, local
                if (errors <= enough).all():  # Finer cells would only tighten enclosures.
                    rounding = np.where(residual.mostly_unseen, indicators, rounding)
                return ErrorEstimate(errors, "bound", "", indicators, rounding, best), None
            reason, doubtful = _why_no_barrier(operator, computed)
        try:
            errors = _estimate(w, operator, corrections, needed, jacobian) + shift
        except SingularError:
            indicators = _too_coarse_to_tell(w, operator, *local)
            if residual.doubts and doubtful is not None:  # Smaller cells there may give a barrier.
                indicators = np.maximum(indicators, w.sizes[:, None] * doubtful)
            if not indicators.any():
                raise
            errors, local = np.maximum(w.sizes, indicators.max(axis=1)), (indicators, 0 * local[1])
        return ErrorEstimate(errors, "estimate", reason, *local), doubtful


def _too_coarse_to_tell(w: Field, operator: Operator, local: Array, rounding: Array) -> Array:
    """Indicators of the cells that must be finer before the problem may be called singular.

    Those are cells that miss a layer. And without negative reaction, convection makes the response
    grow like exp(the integral of b/k), which only cells of a small Peclet number reproduce.
    """
    sizes = w.sizes[:, None]
    if (missed := local > np.maximum(_UNRESOLVED * sizes, _ABOVE_ROUNDING * rounding)).any():
        return local * missed
    drift = np.where(operator.valid, operator.b.middle / operator.k.middle, 0.0)
    drift = drift * w.grid.widths[:, None]
    exponent = np.ptp(np.cumsum(np.insert(drift.mean(axis=-1), 0, 0.0, axis=1), axis=1), axis=1)
    stable = (operator.c.middle >= 0).all(where=operator.valid) and not operator.couplings
    worthwhile = stable and (exponent <= _LARGEST_EXPONENT).all()
    return sizes * (np.abs(drift).max(axis=-1) > _RESOLVED_PECLET) * worthwhile


def _best_barrier(
    w: Field,
    operator: Operator,
    corrections: NodalCorrections,
    needed: Array,
    jacobian: Linearisation,
    enough: Array,
) -> tuple[Barrier | None, Barrier]:
    """The lowest barrier that passes all checks, and the last one that was tried."""

    def confirmed(barrier: Barrier) -> list[Barrier]:
        if not np.isfinite(barrier.factor):
            return []
        linear = operator.residual.equations.compiled.linear
        checked = barrier if linear else barriers.check_in_tube(barrier, operator)
        return [] if checked is None else [checked]

    found = confirmed(tried := barriers.constant_barrier(operator, corrections, needed))
    if not (found and (found[0].heights <= enough).all()):
        try:
            if operator.couplings:
                jacobian = Linearisation(jacobian.system, w.coefficients, comparison=True)
            found += confirmed(
                tried := shapes.computed_barrier(operator, corrections, needed, jacobian)
            )
        except SingularError:
            pass
    units = np.maximum(enough, np.finfo(float).tiny)
    return min(found, key=lambda barrier: (barrier.heights / units).max(), default=None), tried


def _why_no_barrier(operator: Operator, tried: Barrier) -> tuple[str, Array | None]:
    if np.isfinite(tried.factor):
        return (
            "the nonlinear terms vary too much near the solution for lower and upper solutions",
            None,
        )
    if barriers.changes_sign(tried) or tried.shape.shape[-1] == 2:
        if operator.couplings:
            return (
                "the coupling matrix is not diagonally dominant, and no maximum principle holds",
                None,
            )
        return (
            "no maximum principle holds: the reaction dg/du, or a boundary term, is too negative",
            None,
        )
    return "no barrier function was found on this mesh", ~(tried.margin > 0).all(axis=(0, 2))


def _influence(operator: Operator, corrections: NodalCorrections) -> Array | float:
    """Heuristic: by how much a cell's residual counts for more than its local error.

    Tiny cells at a singular place hold much of the residual's mass. That acts as far as the nearest
    end that fixes u, or as convection and reaction let it.
    """
    equations, grid = operator.residual.equations, operator.residual.cells.grid
    if not equations.breakpoints.singular:
        return 1.0
    fixed = corrections.dirichlet.copy()
    for end, i in equations.symmetry_axes:
        fixed[i, end] = True
    distances = np.array([np.cumsum(grid.widths), np.cumsum(grid.widths[::-1])[::-1]])
    reach = np.where(fixed[..., None], distances, equations.length).min(axis=1)
    diffusion, convection, reaction = operator.parts
    spread = diffusion * grid.widths / reach + np.sqrt(diffusion) * np.sqrt(reaction)
    return np.maximum(operator.scale / (spread + convection + reaction), 1.0)


def _rounding(w: Field, operator: Operator, corrections: NodalCorrections) -> Array:
    residual = operator.residual
    evaluation = operator.largest(residual.inside.width + corrections.cost(residual.nodal.width))
    diffusion, convection, _ = operator.parts
    size = residual.local_sizes
    storage = (
        w.arithmetic.epsilon * size * (operator.scale + (diffusion + convection) * w.degree**2 / 8)
    )
    return (evaluation + storage) / operator.scale


def _probes(operator: Operator, jacobian: Linearisation, loads: Array) -> Array:
    """The largest response of each unknown to loads of this size, with several sign patterns."""
    random = np.random.default_rng(0)
    patterns = [np.ones((*loads.shape, 2)), *random.choice([-1.0, 1.0], (4, *loads.shape, 2))]
    patterns[1][..., 1] = patterns[1][..., 0]
    modes = operator.residual.points.derivatives[0]
    responses = [
        shapes.response(operator, jacobian, loads[..., None] * signs) for signs in patterns
    ]
    return np.max([np.abs(z @ modes).max(axis=(1, 2)) for z in responses], axis=0)


def _estimate(
    w: Field,
    operator: Operator,
    corrections: NodalCorrections,
    needed: Array,
    jacobian: Linearisation,
) -> Array:
    """The response of the discrete problem to loads as large as the residual."""
    from_ends = shapes.response(
        operator, jacobian, np.zeros((*needed.shape, 2)), corrections.dirichlet_defects * [1, -1]
    )
    errors = np.maximum(_probes(operator, jacobian, needed), (needed / operator.scale).max(axis=1))
    errors += np.abs(from_ends).max(axis=(1, 2)) + corrections.dirichlet_defects.max(axis=1)
    weights = operator.signs[:, None] * shapes.natural_load(operator)
    return _ESTIMATE_ALLOWANCE * hidden_growth(w, jacobian, weights) * errors
