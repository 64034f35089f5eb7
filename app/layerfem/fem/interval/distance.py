"""Upper bounds of the distance between piecewise polynomials, and of their values' rounding."""

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES, Arithmetic, Array, to_floats
from layerfem.fem.basis import increments, interpolation_table, table
from layerfem.fem.interval.cells import Cells
from layerfem.fem.interval.field import Field
from layerfem.mesh.rules import between_samples

_BETWEEN_SAMPLES = 1.001 * between_samples(4)  # 8% more, with room for rounding.
_SHARP = 4.0  # From D = 4B on, (D + B)/(D - B) is below 2 with those 8%.


def largest_values(coefficients: Array) -> Array:
    """By unknown and cell: an upper bound of a polynomial given by doubles."""
    degree = coefficients.shape[-1] - 1
    modes = table(degree, ("chebyshev", 4 * degree + 1)).derivatives[0]
    return _BETWEEN_SAMPLES * np.abs(coefficients @ modes).max(axis=-1)


def evaluation_rounding(field: Field) -> Array:
    """For each unknown: how far a computed and printed value may be from the field's own."""
    coefficients = to_floats(field.coefficients)
    values, variation = np.abs(coefficients[..., :2]), np.abs(increments(coefficients)).sum(axis=-1)
    digits = field.arithmetic.digits
    unit = 4 * 10.0**-digits if digits else DOUBLES.epsilon
    return unit * (3 * values.max(axis=-1) + 6 * variation).max(axis=-1)


def _common(first: Field, second: Field) -> tuple[Arithmetic, int]:
    arithmetic = max(first.arithmetic, second.arithmetic, key=lambda each: each.bits)
    return arithmetic, max(first.degree, second.degree)


def distance_by_cell(first: Field, second: Field) -> Array:
    """By unknown and cell: an upper bound of the difference of two fields on one grid."""
    arithmetic, _ = _common(first, second)
    lower, higher = sorted((first, second), key=lambda field: field.degree)
    difference = arithmetic.array(higher.coefficients).copy()
    with arithmetic.active():
        difference[..., : lower.degree + 1] -= arithmetic.array(lower.coefficients)
        return largest_values(to_floats(difference))


def distance(first: Field, second: Field) -> Array:
    """For each unknown: an upper bound of the difference, on any two grids of one interval."""
    if first.grid is second.grid:
        return distance_by_cell(first, second).max(axis=-1)
    arithmetic, degree = _common(first, second)
    fields = [field.converted(arithmetic) for field in (first, second)]
    cells = Cells(first.grid.union(second.grid), arithmetic)
    grid, points = cells.grid, interpolation_table(degree, arithmetic)
    middles = grid.inside(np.arange(grid.cells), 0.5)
    parents = [field.grid.locate(middles)[0][:, None] for field in fields]
    largest = np.zeros(len(first.coefficients))
    for batch in cells.batches(degree**2 if arithmetic is DOUBLES else degree + 1):
        where = cells.coordinate(points, batch)
        a, b = (f.at(where, cells=own[batch]) for f, own in zip(fields, parents, strict=True))
        with arithmetic.active():
            difference = to_floats(a - b) @ interpolation_table(degree).interpolation
        largest = np.maximum(largest, largest_values(difference).max(axis=-1))
    # Interpolation magnifies the rounding of the values, and of the points between two anchors.
    for field, own in zip(fields, parents, strict=True):
        slopes = np.abs(increments(to_floats(field.coefficients))).sum(axis=-1) / field.grid.widths
        moved = (
            (field.grid.anchors != grid.anchors) * slopes[:, own[:, 0]] * np.abs(middles.offsets)
        )
        largest += 4 * (evaluation_rounding(field) + arithmetic.epsilon * moved.max(axis=-1))
    return largest


def truncate(
    w: Field, errors: Array, allowed: Array, arithmetic: Arithmetic
) -> tuple[Field, Array, bool]:
    """The highest truncation of w whose error is known to a factor of 2 and allowed, else w.

    A truncation at the distance D from w has an error between D - B and D + B, if B is that of w.

    Returns:
        The field in the arithmetic, its errors, and whether they are that sharp.
    """
    whole = w.converted(arithmetic) if arithmetic is not w.arithmetic else w
    unknown = errors + evaluation_rounding(whole)
    # A truncation is at most this far from w.
    modes = np.abs(to_floats(w.coefficients)).max(axis=(0, 1)) / np.arange(1, w.degree + 2)
    reach, sharp = (4 * modes[::-1].cumsum()[::-1]).tolist(), _SHARP * float(unknown.max())
    for degree in range(w.degree - 1, 2, -1) if (unknown <= allowed).all() else ():
        if reach[degree + 1] < sharp:
            continue
        field = whole.with_degree(degree)
        known = distance(field, w)
        if (known + unknown > allowed).any():
            break
        if known.max() >= sharp:
            return field, known + unknown, True
    return whole, unknown + (0 if whole is w else distance(whole, w)), False
