"""Certified errors: of a given function, and of a solve to a tolerance."""

from dataclasses import dataclass, replace

import numpy as np

from layerfem.adaptivity.loop import adapt
from layerfem.adaptivity.outcome import Goal, Outcome
from layerfem.adaptivity.reference import compare
from layerfem.coefficients.equations import Equations
from layerfem.errors import SolverError
from layerfem.estimators.assessment import ErrorEstimate, assess
from layerfem.expressions.arithmetic import Array, working_precision
from layerfem.fem.interval.distance import distance as sampled_distance
from layerfem.fem.interval.distance import evaluation_rounding
from layerfem.fem.interval.field import Field
from layerfem.fem.interval.linearisation import Linearisation
from layerfem.proof.errors import UnprovedError
from layerfem.proof.polynomials import bits_for, distance, rounded_up, value_rounding
from layerfem.proof.theorem import Proof, prove
from layerfem.result import Guarantee

_SHARP = 3.6
"""Distance over companion's error. From here on the sum is within twice the true error."""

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
        reference: The solve that the function was compared with.
        sharp: Whether the errors are known to be within twice the truth, or at rounding.
    """

    errors: Array
    guarantee: Guarantee
    reason: str
    reference: Outcome
    sharp: bool = False


class _Prover:
    """Proofs for the companions of one problem, each attempted once."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._attempts: dict[Field, Proof | UnprovedError] = {}

    def attempt(self, w: Field, sampled: ErrorEstimate) -> Proof | UnprovedError:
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

    def assess(self, w: Field, jacobian: Linearisation, enough: Array) -> ErrorEstimate:
        """`assess`, overruled by the proof wherever that sees more, so that the mesh follows it."""
        sampled = assess(w, jacobian, enough)
        failures = sum(isinstance(attempt, UnprovedError) for attempt in self._attempts.values())
        if failures >= _FAILURES or not (sampled.errors <= 1e3 * enough).all():
            return sampled
        proof = self.attempt(w, sampled)
        if isinstance(proof, UnprovedError):
            if proof.cell is None:
                return sampled
            return replace(sampled, doubtful=np.abs(np.arange(w.grid.cells) - proof.cell) <= 2)
        errors = np.array([rounded_up(error) for error in proof.errors])
        indicators = np.maximum(sampled.indicators, proof.indicators)
        return replace(sampled, errors=errors, indicators=indicators)

    def is_hopeless(self, reference: Outcome) -> bool:
        """Whether the proof failed for a cause that no other mesh would remove."""
        proof = self.attempt(reference.companion, reference.assessment)
        return isinstance(proof, UnprovedError) and proof.cell is None

    def certificate(self, field: Field, errors: Array, reference: Outcome) -> Certificate:
        """Replace unproved `errors` by |field - w| + |w - u| + rounding, if there is a proof."""
        w, sampled = reference.companion, reference.assessment
        proof = self.attempt(w, sampled)
        if isinstance(proof, UnprovedError):
            return Certificate(errors, sampled.guarantee, f"no proof: {proof}", reference)
        with working_precision(bits_for(field, w)):
            try:
                known = distance(field, proof.w)
            except UnprovedError as error:
                return Certificate(errors, "estimate", f"no proof: {error}", reference)

            def total(*, as_doubles: bool) -> Array:
                terms = known, proof.errors, value_rounding(field, as_doubles=as_doubles)
                return np.array([rounded_up(a + b + c) for a, b, c in zip(*terms, strict=True)])

            errors = total(as_doubles=False)
            if field.arithmetic.digits and errors.max() >= _RETURNED_AS_DOUBLES * field.sizes.max():
                errors = total(as_doubles=True)
            sharp = bool(_SHARP * max(e.upper() for e in proof.errors) <= max(known))
        if not np.isfinite(errors).all():
            raise SolverError("the function to be certified is not finite")
        return Certificate(errors, "certified", "", reference, sharp or _at_rounding(field, errors))


def _at_rounding(field: Field, errors: Array) -> bool:
    return bool(
        errors.max() <= 2 * 10.0 ** (2 - (field.arithmetic.digits or 16)) * field.sizes.max()
    )


def _better(first: Certificate, second: Certificate) -> Certificate:
    improves = first.reason or second.errors.max() < first.errors.max()
    return second if improves and not second.reason else first


def certify_field(
    equations: Equations, field: Field, reference: Outcome | None = None
) -> Certificate:
    """Prove that a solution lies within an error of a function on any mesh.

    Args:
        equations: The problem.
        field: The function, on the problem's domain.
        reference: An adaptive solve to begin with. For a nonlinear problem it picks the branch.
    """
    return _certify(_Prover(equations), equations, field, reference)


def _certify(
    prover: _Prover, equations: Equations, field: Field, reference: Outcome | None
) -> Certificate:
    # Sampling is far cheaper, so it finds the companion, and the proof takes over only if it must.
    try:
        errors, reference = compare(equations, field, reference)
    except SolverError:
        if reference is None:
            raise
        w = reference.companion
        errors = (
            sampled_distance(field, w) + evaluation_rounding(field) + reference.assessment.errors
        )
        return prover.certificate(field, errors, reference)
    best = prover.certificate(field, errors, reference)
    if best.sharp or prover.is_hopeless(best.reference):
        return best
    start = best.reference.companion
    size = max(start.sizes.max(), 1e-300)
    tol = np.clip(best.reference.errors.max() / size, 1e-13, 1e-7)
    try:
        reference = adapt(equations, Goal(tol), start, prover.assess)
        again = compare(equations, field, reference, prover.assess)
    except SolverError:
        return best
    return _better(best, prover.certificate(field, *again))


def certify_goal(
    equations: Equations, goal: Goal, earlier: Field | None = None
) -> tuple[Outcome, Certificate]:
    """Solve to a goal and prove the error; the arguments are those of `adapt`.

    Returns:
        The outcome, with the certificate's errors and what they leave of the goal, and the latter.
    """
    prover = _Prover(equations)

    def met(outcome: Outcome, certificate: Certificate) -> bool:
        allowed = goal.allowed(outcome.companion)
        return not certificate.reason and bool((certificate.errors <= allowed).all())

    def certified(outcome: Outcome) -> Certificate:
        field, errors = outcome.field, outcome.errors
        if outcome.shortfall or not outcome.assessment.barrier or _at_rounding(field, errors):
            return prover.certificate(field, errors, outcome)
        return _certify(prover, equations, field, outcome)

    outcome = adapt(equations, goal, earlier)
    certificate = certified(outcome)
    if not (
        met(outcome, certificate) or outcome.shortfall or prover.is_hopeless(certificate.reference)
    ):
        # A little inside the goal, since the proved distance and rounding may be slightly larger.
        stricter = replace(goal, tol=0.8 * goal.tol, atol=0.8 * goal.atol)
        second = adapt(equations, stricter, outcome.companion, prover.assess)
        if _better(certificate, other := certified(second)) is other:
            outcome, certificate = second, other
    shortfall = outcome.shortfall
    if met(outcome, certificate):
        shortfall = ""
    elif not (shortfall or certificate.reason):
        shortfall = "the error that could be proved is above the tolerance; loosen the tolerance"
    return replace(outcome, errors=certificate.errors, shortfall=shortfall), certificate
