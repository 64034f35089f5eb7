"""Fields as exact piecewise polynomials: their distance, and the rounding of their values."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

import numpy as np
from flint import arb, arb_mat, arb_poly, fmpq, fmpq_mat, fmpq_poly

from layerfem.expressions.arithmetic import Array, to_floats
from layerfem.fem.interval.field import Field
from layerfem.proof.errors import UnprovedError
from layerfem.proof.ranges import ZERO, chebyshev_range, largest_value
from layergrid import Grid

_SPARE_BITS = 64
_UNDERFLOW = arb(2) ** -1060
"""Each rounding to a subnormal double is at most 2^-1075, and a value takes fewer than 2^15."""


def rational(value: Fraction) -> fmpq:
    """A fraction in FLINT's own type."""
    return fmpq(value.numerator, value.denominator)


def exact_nodes(grid: Grid) -> list[fmpq]:
    """The nodes, exactly.

    Raises:
        UnprovedError: If they do not ascend.
    """
    anchors = [rational(anchor) for anchor in grid.anchors]
    pairs = zip(grid.index.tolist(), grid.offsets.tolist(), strict=True)
    nodes = [anchors[index] + fmpq(*offset.as_integer_ratio()) for index, offset in pairs]
    if not all(before < after for before, after in pairwise(nodes)):
        raise UnprovedError("the nodes of the mesh are not in ascending order")
    return nodes


def bits_for(*fields: Field) -> int:
    """A precision that tells the nodes apart, and outlasts the cancellation in powers of t."""

    def needed(field: Field) -> int:
        thinness = np.abs(field.grid.nodes[1:] / field.grid.widths).max()
        return field.arithmetic.bits + 3 * field.degree + math.ceil(math.log2(1 + thinness))

    return max(map(needed, fields)) + _SPARE_BITS


def rounded_up(value: arb) -> float:
    """A double that is not below any point of the ball."""
    nearest = float(value.upper())
    return nearest if arb(nearest) >= value else math.nextafter(nearest, math.inf)


@lru_cache(maxsize=16)
def _modes_in_powers(degree: int) -> fmpq_mat:
    modes = [fmpq_poly([1, -1]), fmpq_poly([0, 1])]
    modes += [fmpq_poly.legendre_p(k)(fmpq_poly([-1, 2])).integral() for k in range(1, degree)]
    return fmpq_mat([[mode[k] for k in range(degree + 1)] for mode in modes])


def in_powers(coefficients: Array) -> list[arb_poly]:
    """Modal coefficients, by cell and mode, as polynomials in 0 <= t <= 1."""
    modes = arb_mat(_modes_in_powers(coefficients.shape[-1] - 1))
    return [arb_poly(row) for row in (arb_mat(coefficients.tolist()) * modes).tolist()]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A continuous function: by unknown and cell, a polynomial in 0 <= t <= 1."""

    nodes: list[fmpq]
    polynomials: list[list[arb_poly]]

    @classmethod
    def of(
        cls, nodes: list[fmpq], coefficients: Array, symmetry_axes: Iterable[tuple[int, int]]
    ) -> "Piecewise":
        """The function with these modes, made continuous, with slope 0 on each (end, unknown)."""
        joined = coefficients.copy()
        if joined.dtype == object:
            joined = np.frompyfunc(arb.mid, 1, 1)(joined)
        joined[:, 1:, 0] = joined[:, :-1, 1]
        polynomials = [in_powers(own) for own in joined]
        for end, i in symmetry_axes:
            # The Hermite cubic with slope 1 at that end.
            cubic = arb_poly([0, 0, -1, 1] if end else [0, 1, -2, 1])
            own = polynomials[i][-end]
            polynomials[i][-end] = own - own.derivative()(arb(end)) * cubic
        return cls(nodes, polynomials)


def _onto(nodes: list[fmpq], cell: int, start: fmpq, stop: fmpq) -> arb_poly:
    """The t of a cell as a function of -1 <= s <= 1, which runs from `start` to `stop`."""
    twice = 2 * (nodes[cell + 1] - nodes[cell])
    return arb_poly([(start + stop - 2 * nodes[cell]) / twice, (stop - start) / twice])


def distance(field: Field, w: Piecewise) -> list[arb]:
    """For each unknown: an upper bound of |field - w|, on any two grids of one interval."""
    nodes, other = exact_nodes(field.grid), 0
    largest = [ZERO] * len(w.polynomials)
    if (nodes[0], nodes[-1]) != (w.nodes[0], w.nodes[-1]):
        raise UnprovedError("the mesh does not span the domain exactly")
    for batch in field.cells.batches(64 * (field.degree + 1)):
        own = [in_powers(coefficients[batch]) for coefficients in field.coefficients]
        for cell, polynomials in enumerate(zip(*own, strict=True), batch.start):
            start = nodes[cell]
            while start < nodes[cell + 1]:
                other += w.nodes[other + 1] == start
                stop = min(nodes[cell + 1], w.nodes[other + 1])
                mine, theirs = _onto(nodes, cell, start, stop), _onto(w.nodes, other, start, stop)
                for i, polynomial in enumerate(polynomials):
                    difference = polynomial(mine) - w.polynomials[i][other](theirs)
                    if not (rough := chebyshev_range(difference)[0].magnitude) <= largest[i]:
                        largest[i] = largest[i].max(rough.min(largest_value(difference))).upper()
                start = stop
    return largest


def value_rounding(field: Field, *, as_doubles: bool = False) -> list[arb]:
    """For each unknown: how far a value that a `Solution` returns or prints is from the field's.

    docs/explanation/certificates.md counts the roundings behind the factors.

    Args:
        field: The field.
        as_doubles: Cover, too, rounding the coefficients to doubles and evaluating in those.
    """
    digits = field.arithmetic.digits
    unit = arb(2) ** (-53 if as_doubles or not digits else 1 - field.arithmetic.bits)
    printing = arb(10) ** -digits if digits else ZERO
    with field.arithmetic.active():
        rises = np.abs(to_floats(field.coefficients[..., 1] - field.coefficients[..., 0]))
    sizes = np.abs(to_floats(field.coefficients))
    ends, modes = sizes[..., :2].max(axis=-1), sizes[..., 2:]
    roundings = (4 + as_doubles) * ends + 7 * rises + modes @ (np.arange(2, field.degree + 1) + 20)
    values = ends + modes.sum(axis=-1)
    # The last factor pays for the terms of second order, and for forming these sums in doubles.
    return [
        (unit * float(count) + printing * float(size)) * 1.001 + (_UNDERFLOW if size else ZERO)
        for count, size in zip(roundings.max(axis=1), values.max(axis=1), strict=True)
    ]
