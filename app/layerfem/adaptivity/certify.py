"""Certified errors: of a given function, and of a solve to a tolerance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from layerfem.adaptivity.goal import Goal
from layerfem.adaptivity.loop import Adapted, adapt
from layerfem.adaptivity.reference import compare
from layerfem.coefficients.equations import Equations
from layerfem.errors import SolverError
from layerfem.estimators.assessment import BarrierEstimator, requested_mesh
from layerfem.estimators.estimate import ErrorEstimate
from layerfem.expressions.arithmetic import Array, working_precision
from layerfem.fem.interval.discretisation import IntervalGalerkin
from layerfem.fem.interval.distance import distance as sampled_distance
from layerfem.fem.interval.distance import evaluation_rounding
from layerfem.fem.interval.field import Field
from layerfem.proof.errors import UnprovedError
from layerfem.proof.polynomials import bits_for, distance, rounded_up, value_rounding
from layerfem.proof.theorem import Proof, prove
from layerfem.result import Guarantee
from layerfem.solvers.newton import Solved

_SHARP = 3.6
"""Distance over reference solution's error. From here on the sum is within twice the true error."""

_RETURNED_AS_DOUBLES = 0.9e-12
"""From this relative error on, a `Solution` in many digits may evaluate itself in doubles."""

_FAILURES = 4


@dataclass(frozen=True, eq=False)
class Certificate:
    """The error of a function.

    Attributes:
        errors: For each unknown, the rounding of its values included.
        guarantee: "certified", or else what stands behind the errors without a proof.
        reason: The hypothesis that could not be verified; empty if all were.
        adapted: The solve that the function was compared with.
        sharp: Whether the errors are known to be within twice the truth, or at rounding.
    """

    errors: Array
    guarantee: Guarantee
    reason: str
    adapted: Adapted[Field]
    sharp: bool = False

    @property
    def estimate(self) -> ErrorEstimate[Field]:
        """The reference solution's estimate, with this guarantee and reason."""
        return replace(self.adapted.estimate, guarantee=self.guarantee, reason=self.reason)


class _Prover:
    """Proofs for the reference solutions of one problem, each attempted once."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self.space = equations, IntervalGalerkin(equations)
        self._attempts: dict[Field, Proof | UnprovedError] = {}

    def attempt(self, w: Field, sampled: ErrorEstimate[Field]) -> Proof | UnprovedError:
        """The proof, or why there is none."""
        if sampled.barrier is None:
            return UnprovedError(sampled.reason)
        if w not in self._attempts:
            try:
                found = prove(self._equations, w, sampled.barrier.shape, sampled.barrier.factor)
                self._attempts[w] = found
            except UnprovedError as error:
                self._attempts[w] = error.with_traceback(None)
        return self._attempts[w]

    def estimate(self, solved: Solved[Field], allowed: Array) -> ErrorEstimate[Field]:
        """The barrier's bound, or the proof's where that sees more, so that the mesh follows it."""
        w, sampled = solved.w, BarrierEstimator(self.space).estimate(solved, allowed)
        failures = sum(isinstance(attempt, UnprovedError) for attempt in self._attempts.values())
        if failures >= _FAILURES or not (sampled.errors <= allowed).all():
            return sampled
        proof = self.attempt(w, sampled)
        if isinstance(proof, UnprovedError):
            if proof.cell is None:
                return sampled
            near = np.abs(np.arange(w.grid.cells) - proof.cell) <= 2
            return replace(sampled, request=requested_mesh(self.space, w, near))
        errors = np.array([rounded_up(error) for error in proof.errors])
        indicators = np.maximum(sampled.indicators, proof.indicators)
        return replace(sampled, errors=errors, indicators=indicators)

    def is_hopeless(self, adapted: Adapted[Field]) -> bool:
        """Whether the proof failed for a cause that no other mesh would remove."""
        proof = self.attempt(adapted.reference, adapted.estimate)
        return isinstance(proof, UnprovedError) and proof.cell is None

    def certificate(self, field: Field, errors: Array, adapted: Adapted[Field]) -> Certificate:
        """Replace unproved `errors` by |field - w| + |w - u| + rounding, if there is a proof."""
        w, sampled = adapted.reference, adapted.estimate
        proof = self.attempt(w, sampled)
        if isinstance(proof, UnprovedError):
            return Certificate(errors, sampled.guarantee, f"no proof: {proof}", adapted)
        with working_precision(bits_for(field, w)):
            try:
                known = distance(field, proof.w)
            except UnprovedError as error:
                return Certificate(errors, "estimate", f"no proof: {error}", adapted)

            def total(*, as_doubles: bool) -> Array:
                terms = known, proof.errors, value_rounding(field, as_doubles=as_doubles)
                return np.array([rounded_up(a + b + c) for a, b, c in zip(*terms, strict=True)])

            errors = total(as_doubles=False)
            if field.arithmetic.digits and errors.max() >= _RETURNED_AS_DOUBLES * field.sizes.max():
                errors = total(as_doubles=True)
            sharp = bool(_SHARP * max(e.upper() for e in proof.errors) <= max(known))
        if not np.isfinite(errors).all():
            raise SolverError("the function to be certified is not finite")
        return Certificate(errors, "certified", "", adapted, sharp or _at_rounding(field, errors))


def _at_rounding(field: Field, errors: Array) -> bool:
    return bool(
        errors.max() <= 2 * 10.0 ** (2 - (field.arithmetic.digits or 16)) * field.sizes.max()
    )


def _better(first: Certificate, second: Certificate) -> Certificate:
    improves = first.reason or second.errors.max() < first.errors.max()
    return second if improves and not second.reason else first


def certify_field(
    equations: Equations, field: Field, adapted: Adapted[Field] | None = None
) -> Certificate:
    """Prove that a solution lies within an error of a function on any mesh.

    Args:
        equations: The problem.
        field: The function, on the problem's domain.
        adapted: An adaptive solve to begin with. For a nonlinear problem it picks the branch.
    """
    return _certify(_Prover(equations), equations, field, adapted)


def _certify(
    prover: _Prover, equations: Equations, field: Field, adapted: Adapted[Field] | None
) -> Certificate:
    # Sampling is far cheaper, so it finds the reference solution; the proof steps in if it must.
    try:
        errors, adapted = compare(prover.space, field, adapted)
    except SolverError:
        if adapted is None:
            raise
        w = adapted.reference
        errors = sampled_distance(field, w) + evaluation_rounding(field) + adapted.estimate.errors
        return prover.certificate(field, errors, adapted)
    best = prover.certificate(field, errors, adapted)
    if best.sharp or prover.is_hopeless(best.adapted):
        return best
    start = best.adapted.reference
    size = max(start.sizes.max(), 1e-300)
    tol = np.clip(best.adapted.errors.max() / size, 1e-13, 1e-7)
    try:
        adapted = adapt(prover.space, Goal(tol), start, prover)
        again = compare(
            prover.space, field, adapted, partial(adapt, prover.space, estimator=prover)
        )
    except SolverError:
        return best
    return _better(best, prover.certificate(field, *again))


def certify_goal(
    equations: Equations, goal: Goal, earlier: Field | None = None
) -> tuple[Adapted[Field], Certificate]:
    """Solve to a goal and prove the error; the arguments are those of `adapt`.

    Returns:
        The solve, with the proved errors in place of its own; and the certificate.
    """
    prover = _Prover(equations)

    def met(adapted: Adapted[Field], certificate: Certificate) -> bool:
        allowed = goal.allowed(adapted.reference)
        return not certificate.reason and bool((certificate.errors <= allowed).all())

    def certified(adapted: Adapted[Field]) -> Certificate:
        field, errors = adapted.field, adapted.errors
        if adapted.failure or not adapted.estimate.barrier or _at_rounding(field, errors):
            return prover.certificate(field, errors, adapted)
        return _certify(prover, equations, field, adapted)

    adapted = adapt(prover.space, goal, earlier)
    certificate = certified(adapted)
    if not (
        met(adapted, certificate) or adapted.failure or prover.is_hopeless(certificate.adapted)
    ):
        # A little inside the goal, since the proved distance and rounding may be slightly larger.
        stricter = replace(goal, tol=0.8 * goal.tol, atol=0.8 * goal.atol)
        second = adapt(prover.space, stricter, adapted.reference, prover)
        if _better(certificate, other := certified(second)) is other:
            adapted, certificate = second, other
    failure = adapted.failure
    if met(adapted, certificate):
        failure = ""
    elif not (failure or certificate.reason):
        failure = "the error that could be proved is above the tolerance; loosen the tolerance"
    return replace(adapted, errors=certificate.errors, failure=failure), certificate
