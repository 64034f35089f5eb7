"""Taylor models: polynomials with balls as coefficients that enclose a function on a box.

A model encloses f if, for each t of the box, some choice of coefficients from the balls gives f(t).
Remainders go into the last coefficient, so a zero at t = 0 stays exact and can cancel a pole.
"""

from collections.abc import Callable

from flint import arb, arb_poly, arb_series, ctx

from layerfem.expressions.special import Special
from layerfem.proof.errors import UnprovedError
from layerfem.proof.ranges import NAN, ONE, UNKNOWN, ZERO, Range, chebyshev_range, valuation

type Truth = bool | None
"""None stands for a condition that could not be decided on the box."""

_SYMMETRIC, _HALF = arb(0, 1), arb(0.5, 0.5)
_FROM_ZERO = Range(ZERO, ONE)


class Model:
    """polynomial(t) / t^pole.

    Attributes:
        smooth: Whether the constant coefficient stands for f(0), whatever t is.
        rule: Gives a second range, by interval arithmetic on the operands.
        range: The range, once it has been asked for.
        factored: Models of e and p, if the function is also known as exp(e) p.
    """

    __slots__ = ("factored", "pole", "polynomial", "range", "rule", "smooth")

    def __init__(
        self,
        polynomial: arb_poly,
        smooth: bool = True,
        rule: Callable[[], Range] | None = None,
        pole: int = 0,
    ) -> None:
        if pole:
            cancelled = min(pole, valuation(polynomial)) if polynomial.length() else pole
            polynomial, pole = polynomial.right_shift(cancelled), pole - cancelled
        self.polynomial, self.smooth, self.rule, self.pole = polynomial, smooth, rule, pole
        self.range: Range | None = None
        self.factored: tuple[Model, Model] | None = None


def constant(value: arb) -> Model:
    """The model of a number."""
    return Model(arb_poly([value]))


def flat(values: Range) -> Model:
    """The model of any function with these values."""
    return Model(arb_poly([values.ball]), False, lambda: values)


class Models:
    """The operations of a `Tape` on models. What is undefined or unbounded becomes NaN.

    Args:
        terms: The length of the polynomials, at least 3.
        one_sided: The box is 0 < t <= 1, and not -1 <= t <= 1.
        lenient: Read the root of a negative number as zero.
    """

    def __init__(self, terms: int, *, one_sided: bool = False, lenient: bool = False) -> None:
        self.terms, self.one_sided, self.lenient = terms, one_sided, lenient
        self._box = _HALF if one_sided else _SYMMETRIC

    def range(self, a: Model) -> Range:
        """A quick enclosure of all values."""
        if a.range is None:
            own = UNKNOWN if a.pole else self._horner(a.polynomial)
            a.range = own.within(a.rule()) if a.rule and not a.pole else own
        return a.range

    def close_range(self, a: Model) -> tuple[Range, arb]:
        """An enclosure that suits oscillating polynomials, and the uncertainty within it."""
        if a.pole:
            return UNKNOWN, NAN
        return chebyshev_range(a.polynomial, one_sided=self.one_sided)

    def _horner(self, p: arb_poly) -> Range:
        if not self.one_sided or p.length() <= 1:
            return Range.of(p(self._box))
        if zeros := valuation(p):
            return _FROM_ZERO.times(self._horner(p.right_shift(zeros)))
        return Range.of(p[0], p[0] + p.right_shift(1)(self._box))

    def _folded(self, p: arb_poly) -> arb_poly:
        last = self.terms - 1
        if p.length() <= self.terms:
            return p
        return p.truncate(last) + arb_poly([p.right_shift(last)(self._box)]).left_shift(last)

    def add(self, a: Model, b: Model) -> Model:  # noqa: D102
        p, q, pole = a.polynomial, b.polynomial, max(a.pole, b.pole)
        if pole:
            p, q = p.left_shift(pole - a.pole), q.left_shift(pole - b.pole)
        return Model(p + q, a.smooth and b.smooth, lambda: self.range(a).plus(self.range(b)), pole)

    def neg(self, a: Model) -> Model:  # noqa: D102
        return Model(-a.polynomial, a.smooth, lambda: self.range(a).negated(), a.pole)

    def sub(self, a: Model, b: Model) -> Model:  # noqa: D102
        return self.add(a, self.neg(b))

    def mul(self, a: Model, b: Model) -> Model:  # noqa: D102
        if not (a.polynomial.length() and b.polynomial.length()):
            # Zero times something undefined is undefined.
            value = ZERO if (a.polynomial + b.polynomial)(ONE).is_finite() else NAN
            return Model(arb_poly([value]), a.smooth and b.smooth)
        return Model(
            self._folded(a.polynomial * b.polynomial),
            a.smooth and b.smooth,
            lambda: self.range(a).times(self.range(b)),
            a.pole + b.pole,
        )

    def div(self, a: Model, b: Model) -> Model:  # noqa: D102
        zeros = valuation(b.polynomial) if self.one_sided else 0
        if not (zeros or b.pole):
            return self.mul(a, self._inverse(b))
        inverse = self._inverse(Model(b.polynomial.right_shift(zeros)))
        return self.mul(a, Model(inverse.polynomial.left_shift(b.pole), False, None, zeros))

    def powi(self, a: Model, exponent: int) -> Model:  # noqa: D102
        if exponent == 1:
            return a
        half = self.powi(a, exponent // 2)
        square = self.mul(half, half)
        square.rule = lambda: self.range(half).absolute().image(lambda end: end * end)
        return self.mul(square, a) if exponent % 2 else square

    def _function(
        self, a: Model, values: Range, expand: Callable[[arb_poly], arb_poly | None]
    ) -> Model:
        """The expansion of a function of `a`, or just its range `values` if that is tighter."""
        if values.finite and a.polynomial.length() > 1:
            p = expand(a.polynomial)
            if p is not None and p[p.length() - 1].rad() + p[0].rad() < values.high - values.low:
                # An expansion that came down to one ball holds all values, not just the first.
                return Model(p, a.smooth and p.length() > 1, lambda: values)
        return flat(values)

    def _taylor(self, function: Callable[[arb_series], arb_series], p: arb_poly) -> arb_poly:
        """The Taylor polynomial of a function of p, one term short of a model."""
        # Arb cuts every series off at this length, without a word.
        before, ctx.cap = ctx.cap, self.terms
        try:
            return arb_poly(function(arb_series(p.coeffs(), prec=self.terms - 1)).coeffs())
        finally:
            ctx.cap = before

    def _with_remainder(self, p: arb_poly, remainder: arb) -> arb_poly:
        return p + arb_poly([remainder]).left_shift(self.terms - 1)

    def _inverse(self, a: Model) -> Model:
        own = self.range(a)
        values = own.image(lambda end: 1 / end) if own.low > 0 or own.high < 0 else UNKNOWN

        def expand(p: arb_poly) -> arb_poly | None:
            # 1/p - q = (1 - p q)/p, and the low terms of 1 - p q vanish.
            if p[0].contains(0):
                return None
            q = self._taylor(arb_series.inv, p)
            tail = (p * q).right_shift(self.terms - 1)(self._box)
            return self._with_remainder(q, -tail * values.ball)

        return self._function(a, values, expand)

    def _defect(self, p: arb_poly, q: arb_poly) -> arb:
        """The integral of the high terms of p' q, over t^(terms - 1)."""
        tail = (p.derivative() * q).right_shift(self.terms - 2)(self._box)
        return tail.abs_upper() / (self.terms - 1)

    def exp(self, a: Model) -> Model:  # noqa: D102
        def expand(p: arb_poly) -> arb_poly | None:
            # The error solves e' = p' e + (the high terms of p' q), with e(0) = 0. Between
            # 0 and t each power of t is monotone, so p rises by no more than its coefficients.
            rise = sum((abs(c) for c in p.coeffs()[1:]), ZERO).upper()
            if not rise < self.terms:
                return None
            q = self._taylor(arb_series.exp, p)
            return self._with_remainder(q, _SYMMETRIC * self._defect(p, q) * rise.exp())

        return self._function(a, self.range(a).image(arb.exp), expand)

    def _wave(self, a: Model, which: int) -> Model:
        def expand(p: arb_poly) -> arb_poly:
            # As for exp(i p), whose modulus does not grow.
            both = self._taylor(arb_series.sin, p), self._taylor(arb_series.cos, p)
            defect = self._defect(p, both[0]) + self._defect(p, both[1])
            return self._with_remainder(both[which], _SYMMETRIC * defect)

        ball = self.range(a).ball
        return self._function(
            a, Range.of(ball.sin_cos()[which]) if ball.is_finite() else UNKNOWN, expand
        )

    def sin(self, a: Model) -> Model:  # noqa: D102
        return self._wave(a, 0)

    def cos(self, a: Model) -> Model:  # noqa: D102
        return self._wave(a, 1)

    def tan(self, a: Model) -> Model:  # noqa: D102
        return self.div(self.sin(a), self.cos(a))

    def _primitive(
        self, a: Model, increasing: Callable[[arb], arb], derivative: Callable[[Model], Model]
    ) -> Model:
        def expand(p: arb_poly) -> arb_poly:
            # A bare model, since the integral passes through values of p that `a` need not take.
            slope = derivative(Model(p))
            change = (slope.polynomial * p.derivative()).integral()
            return self._folded(change + increasing(p[0])) if not slope.pole else arb_poly([NAN])

        return self._function(a, self.range(a).image(increasing), expand)

    def log(self, a: Model) -> Model:  # noqa: D102
        return self._primitive(a, arb.log, self._inverse)

    def atan(self, a: Model) -> Model:  # noqa: D102
        return self._primitive(
            a, arb.atan, lambda p: self._inverse(self.add(constant(ONE), self.powi(p, 2)))
        )

    def erf(self, a: Model) -> Model:  # noqa: D102
        height = constant(2 / arb.const_sqrt_pi())
        return self._primitive(
            a, arb.erf, lambda p: self.mul(height, self.exp(self.neg(self.powi(p, 2))))
        )

    def apply(self, function: Special, /, *operands: Model) -> Model:
        """A special function, by Taylor's formula about a(0) with Lagrange's remainder."""
        a, *constants = operands
        fixed = [constant.polynomial[0] for constant in constants]

        def series(at: arb, terms: int) -> list[arb]:
            if (found := function.series(at, terms, *fixed)) is None:
                raise UnprovedError("certificates do not cover tables; leave out the certificate")
            return found

        def expand(p: arb_poly) -> arb_poly:
            step = Model(p.right_shift(1).left_shift(1))
            total = constant(series(self.range(Model(p)).ball, self.terms)[-1])
            for coefficient in reversed(series(p[0], self.terms - 1)):
                total = self.add(self.mul(total, step), constant(coefficient))
            return total.polynomial

        return self._function(a, Range.of(series(self.range(a).ball, 1)[0]), expand)

    def _hyperbolic(self, a: Model, sign: int, rule: Callable[[], Range]) -> Model:
        rising, falling = self.exp(a), self.exp(self.neg(a))
        mean = self.mul(
            constant(ONE / 2), self.add(rising, falling if sign > 0 else self.neg(falling))
        )
        mean.rule = rule
        return mean

    def sinh(self, a: Model) -> Model:  # noqa: D102
        return self._hyperbolic(a, -1, lambda: self.range(a).image(arb.sinh))

    def cosh(self, a: Model) -> Model:  # noqa: D102
        return self._hyperbolic(a, 1, lambda: self.range(a).absolute().image(arb.cosh))

    def tanh(self, a: Model) -> Model:  # noqa: D102
        def expand(p: arb_poly) -> arb_poly:
            sign = -1 if p[0] < 0 else 1
            decay = self.exp(Model(p * (-2 * sign)))
            return (2 * self._inverse(self.add(constant(ONE), decay)).polynomial - 1) * sign

        return self._function(a, self.range(a).image(arb.tanh), expand)

    def pow(self, a: Model, b: Model) -> Model:  # noqa: D102
        base, exponent = self.range(a), self.range(b)
        if (
            b.polynomial.length() <= 1
            and exponent.low == exponent.high
            and exponent.low.is_integer()
        ):
            whole = int(exponent.low.unique_fmpz())
            power = self.powi(a, abs(whole)) if whole else constant(ONE)
            power = power if whole >= 0 else self.div(constant(ONE), power)
            return self.select(True, power, power, smooth=b.smooth)
        if base.low > 0:
            return self.exp(self.mul(b, self.log(a)))
        if not (base.finite and exponent.low > 0 and (base.low >= 0 or self.lenient)):
            return flat(UNKNOWN)
        tops = [base.high**end for end in exponent] if base.high > 0 else []
        return flat(Range.of(ZERO, *tops))

    def sqrt(self, a: Model) -> Model:  # noqa: D102
        return self.pow(a, constant(arb(0.5)))

    def negative(self, a: Model) -> Truth:
        """Whether `a` is negative on the whole box, or nowhere on it."""
        values = self.range(a)
        if self.one_sided and not (values.high < 0 or values.low >= 0):
            values = self._horner(a.polynomial.right_shift(valuation(a.polynomial)))
        return True if values.high < 0 else False if values.low >= 0 else None

    def abs(self, a: Model) -> Model:  # noqa: D102
        negative = self.negative(a)
        if negative is None:
            return flat(self.range(a).absolute())
        return self.neg(a) if negative else a

    def _either_of(self, a: Model, b: Model) -> Model:
        mixture = self.add(b, self.mul(flat(_FROM_ZERO), self.sub(a, b)))
        mixture.rule = lambda: Range.of(*self.range(a), *self.range(b))
        return mixture

    def min(self, a: Model, b: Model) -> Model:  # noqa: D102
        less = self.negative(self.sub(a, b))
        return self.select(less, a, b, smooth=a.smooth and b.smooth)

    def max(self, a: Model, b: Model) -> Model:  # noqa: D102
        return self.neg(self.min(self.neg(a), self.neg(b)))

    def select(self, condition: Truth, a: Model, b: Model, *, smooth: bool = False) -> Model:
        """One branch, or either. At t = 0 the other may hold, unless the choice is `smooth`."""
        chosen = self._either_of(a, b) if condition is None else a if condition else b
        return Model(
            chosen.polynomial, smooth and chosen.smooth, lambda: self.range(chosen), chosen.pole
        )

    def opposite(self, a: Truth) -> Truth:  # noqa: D102
        return None if a is None else not a

    def both(self, a: Truth, b: Truth) -> Truth:  # noqa: D102
        return False if a is False or b is False else a and b

    def either(self, a: Truth, b: Truth) -> Truth:  # noqa: D102
        return self.opposite(self.both(self.opposite(a), self.opposite(b)))
