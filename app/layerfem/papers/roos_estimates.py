"""What Roos proves: each bound, and the computed quantity that it applies to."""

import math
from collections.abc import Callable
from typing import NamedTuple

STEPS: dict[str, Callable[[int], float]] = {
    "1/N": lambda n: 1 / n,
    "ln(N)/N": lambda n: math.log(n) / n,
    "ln(N)^(3/2)/N": lambda n: math.log(n) ** (3 / 2) / n,
    "ln(N)^(5/4)/N": lambda n: math.log(n) ** (5 / 4) / n,
    "ln(N)^(7/6)/N": lambda n: math.log(n) ** (7 / 6) / n,
}
_step = STEPS["ln(N)/N"]


class Estimate(NamedTuple):
    """A bound up to a constant, in N and eps; its leading term is one of `STEPS` to an order."""

    text: str
    bound: Callable[[int, float], float]
    step: str = "ln(N)/N"
    order: float = 1


def _theorem_1(k: int) -> Estimate:
    """Roos (11); for k > 1, the analogous result of his remark."""
    step = f"ln(N)^({2 * k + 1}/{2 * k})/N"
    text = f"{step if k == 1 else f'({step})^{k}'} + 1/N^{k + 1}"
    return Estimate(text, lambda n, _: STEPS[step](n) ** k + n ** -(k + 1), step, k)


_ENERGY = Estimate("eps^(1/4) ln(N)/N + 1/N^2", lambda n, eps: eps**0.25 * _step(n) + n**-2)
_LEMMA = Estimate("ln(N)^(3/2)/N", lambda n, _: math.log(n) ** 1.5 / n, "ln(N)^(3/2)/N")
_CLOSE = Estimate(
    "eps^(1/4) (ln(N)/N)^2 + 1/N^2", lambda n, eps: eps**0.25 * _step(n) ** 2 + n**-2, order=2
)
_SPLIT = Estimate(
    "eps^(1/4)/N + (ln(N)/N)^2", lambda n, eps: eps**0.25 / n + _step(n) ** 2, order=2
)
_COMBINED = Estimate(
    "eps^(1/4)/N^(1/2) + ln(N)/N", lambda n, eps: eps**0.25 / n**0.5 + _step(n), "1/N", 1 / 2
)
_MIXED = Estimate("ln(N)/N", lambda n, _: _step(n))


class Result(NamedTuple):
    """A statement of the paper, and the quantity of an experiment that it bounds."""

    name: str
    title: str
    experiment: str
    quantity: str
    estimate: Estimate
    note: str = ""
    thin_only: bool = False


RESULTS = (
    Result("energy", "(4): $Q_1$ in the energy norm", "linear", "energy", _ENERGY),
    Result("q1", "Theorem 1: $Q_1$ in the balanced norm", "linear", "balanced", _theorem_1(1)),
    Result("p1", "Theorem 1: $P_1$ in the balanced norm", "elements", "P1", _theorem_1(1)),
    Result("q2", "Theorem 1, remark: $Q_2$", "elements", "Q2", _theorem_1(2)),
    Result(
        "q3", "Theorem 1, remark: $Q_3$", "elements", "Q3", _theorem_1(3), "Here $lambda_0 = 4$."
    ),
    Result("lemma-1", "Lemma 1: $eps^(1/4) |u - πu|_1$", "linear", "projection", _LEMMA),
    Result(
        "semilinear", "(12): $Q_1$ in the balanced norm", "semilinear", "balanced", _theorem_1(1)
    ),
    Result("lemma-3", "Lemma 3: the projection (14)", "semilinear", "projection", _LEMMA),
    Result(
        "anisotropic",
        "(18): $Q_1$ in its own balanced norm",
        "anisotropic",
        "balanced",
        _theorem_1(1),
        "The paper prints $+u_yy$ for $-u_yy$.",
    ),
    Result("ritz", "(18): $eps^(1/4) ||(u - πu)_x||$", "anisotropic", "projection", _LEMMA),
    Result(
        "close-interpolant",
        "(20): $u^N - u^I$ in the energy norm",
        "supercloseness",
        "interpolant, energy",
        _CLOSE,
        "The paper prints $eps^(1/2)$; the measured distance goes with $eps^(1/4)$, as in (4).",
    ),
    Result(
        "close-projection",
        "Section 3: $eps^(1/4) |u^N - Πu|_1$",
        "supercloseness",
        "split projection",
        _SPLIT,
    ),
    Result(
        "combination",
        "(21): the combination technique in the balanced norm",
        "combination",
        "combination",
        _theorem_1(1),
        "This is proved only for $eps <= 1/N^2$.",
        thin_only=True,
    ),
    Result(
        "combination-gap",
        "(22): the combination minus $u^N$, in the balanced norm",
        "combination",
        "from the full mesh",
        _COMBINED,
    ),
    Result(
        "mixed-flux",
        "(26): $eps^(1/4) ||grad u + q^N||$",
        "mixed",
        "flux",
        _MIXED,
        "The paper prints $grad u - q^N$.",
    ),
    Result(
        "mixed-projection",
        "(26): $eps^(1/4) ||Πq - q^N||$",
        "mixed",
        "flux, from its projection",
        _MIXED,
        "The paper leaves $Π$ open. Ours interpolates, without the layers on the coarse region.",
    ),
)
