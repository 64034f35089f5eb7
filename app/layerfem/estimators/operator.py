"""The problem linearised about w, with coefficients enclosed over a tube round w.

docs/explanation/bounds.md has the argument and the notation.
"""

from functools import cached_property

import numpy as np

from layerfem.coefficients.equations import state_of
from layerfem.estimators.residual import ENDS, Residual, ends_of, state_for
from layerfem.expressions.arithmetic import Array
from layerfem.expressions.intervals import INTERVALS, Interval
from layerfem.fem.interval.sampling import remainders_along
from layerfem.problem.compiled import Entry

_NORMAL = np.array([-1.0, 1.0])


class Coefficient:
    """An array of intervals, as midpoints and radii."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.middle, self.radius = np.zeros((2, *shape))

    def set(self, where: object, value: Interval, factor: Array) -> None:
        """Store an enclosure times a sign."""
        self.middle[where], self.radius[where] = factor * value.middle, 0.5 * value.width

    @cached_property
    def magnitude(self) -> Array:
        """The largest absolute value."""
        return np.abs(self.middle) + self.radius

    @cached_property
    def low(self) -> Array:
        """The smallest value."""
        return self.middle - self.radius

    def least_product(self, value: Array, radius: Array) -> Array:
        """A lower bound of the product with a value known to within `radius`."""
        return self.middle * value - self.radius * np.abs(value) - self.magnitude * radius


class Operator:
    """M z = -k z'' + b z' + c z - sum |c_ij| z_j in the cells, and sum(p n z' + q z) at the nodes.

    The sum at a node is over the cells that meet there, with outer normals n. Signs are such that
    k and p are not negative. Arrays are indexed by unknown, cell, and point or end of the cell.

    Args:
        residual: The residual of w.
        tube: How far from w, w' and w'' the coefficients must hold; by default, at w itself.

    Attributes:
        signs: The sign of each equation's flux, as it was written.
        end_signs: By unknown and end: the sign that brings the condition to the form above.
        valid: The samples at which the equation makes sense.
        couplings: |c_ij| for i != j.
        unresolved: The cells in which no enclosure shows what the coefficients do between samples.
    """

    def __init__(self, residual: Residual, tube: list[Array] | None = None) -> None:
        self.residual = residual
        equations = residual.equations
        enclosures = residual.enclosures
        if tube is not None:
            enclosures = [
                Interval(e.low - r, e.high + r) for e, r in zip(enclosures, tube, strict=True)
            ]
        shape = enclosures[0].low.shape
        strong = equations.compiled.strong
        state = state_for(strong.jacobian, enclosures)
        entries = equations.jacobian(strong, INTERVALS, residual.where, state)
        self.unresolved = np.zeros(shape[1], dtype=bool)
        if tube is not None or equations.compiled.linear:
            entries = self._between_samples(entries, tube)
        middle = shape[1] // 2, shape[2] // 2
        self.signs = -np.sign(
            [
                np.broadcast_to(entries[Entry(i, i, 2)].middle, shape[1:])[middle]
                for i in range(shape[0])
            ]
        )
        self.c, self.b, self.k = (Coefficient(shape) for _ in range(3))
        self.couplings: dict[tuple[int, int], Array] = {}
        self._slope_couplings: dict[tuple[int, int], Array] = {}
        for (i, j, order), value in entries.items():
            if residual.weights is not None:
                value = Interval(value.low / residual.weights[i], value.high / residual.weights[i])
            if i == j:
                (self.c, self.b, self.k)[order].set(
                    i, value, self.signs[i] * (-1 if order == 2 else 1)
                )
            elif order < 2:
                (self.couplings, self._slope_couplings)[order][i, j] = value.magnitude
        self.valid: Array = np.array(True)
        if equations.breakpoints.singular:
            total = self.k.magnitude + self.b.magnitude + self.c.magnitude + residual.inside.width
            self.valid = ~residual.on_singular_place | (np.isfinite(total) & (self.k.low > 0))
            for end, i in equations.symmetry_axes:
                self.valid[i, -end, -end] = False  # Rounding may leave it finite at x = pi.
        self._set_nodes(enclosures)

    def _between_samples(
        self, entries: dict[Entry, Interval], tube: list[Array] | None
    ) -> dict[Entry, Interval]:
        """Widen the coefficients by twice their remainders, but not beyond their ranges.

        Each sample then holds the polynomial that is within the remainder of the coefficient, with
        that remainder to spare. In a cell at a singular place the samples stand as they are.
        """
        equations, w = self.residual.equations, self.residual.w
        reach = tube and state_of(part.max(axis=-1) for part in tube)
        found = remainders_along(equations, equations.compiled.strong.jacobian, w, reach or None)
        if found is None:
            return entries
        regular = ~self.residual.on_singular_place.any(axis=-1)
        self.unresolved = regular & np.isinf(found.along).any(axis=(0, 1))
        spare = 2 * np.where(regular & ~self.unresolved, found.along[:, 0], 0.0)[..., None]
        for (entry, value), more, (low, high) in zip(
            entries.items(), spare, found.ranges, strict=True
        ):
            if more.any():
                entries[entry] = Interval(
                    np.minimum(value.low, np.fmax(value.low - more, low[..., None])),
                    np.maximum(value.high, np.fmin(value.high + more, high[..., None])),
                )
        return entries

    def _set_nodes(self, enclosures: list[Interval]) -> None:
        equations, where = self.residual.equations, self.residual.where
        compiled, shape = equations.compiled, (*self.k.middle.shape[:2], 2)
        self.q, self.p = Coefficient(shape), Coefficient(shape)
        if compiled.plain_flux:
            self.p.middle[...] = 1.0
        else:
            state = state_for(compiled.fluxes.jacobian, enclosures, (slice(None), ENDS))
            for (i, j, order), value in equations.jacobian(
                compiled.fluxes, INTERVALS, ends_of(where), state
            ).items():
                if i == j:
                    (self.q, self.p)[order].set(i, value, self.signs[i] * (1 if order else _NORMAL))
        self.end_signs = np.ones((shape[0], 2))
        zero = Interval.point(0)
        for end, terms in enumerate(compiled.conditions):
            state = state_for(terms.jacobian, enclosures, (-end, -end))
            entries = equations.jacobian(terms, INTERVALS, equations.at_end(end, zero), state)
            for i in range(shape[0]):
                on_value, on_slope = (entries.get(Entry(i, i, order), zero) for order in (0, 1))
                sign = np.sign(_NORMAL[end] * on_slope.middle) or np.sign(on_value.middle)
                self.end_signs[i, end] = sign
                self.q.set((i, -end, end), on_value, sign)
                self.p.set((i, -end, end), on_slope, sign * _NORMAL[end])

    def in_cells(self, z: list[tuple[Array, Array]]) -> Array:
        """A lower bound of M z at the samples, from z, z' and z'' with their radii."""
        (values, radii), slopes, (curvatures, curvature_radii) = z
        total = self.c.least_product(values, radii)
        if np.ndim(curvatures):
            total += self.b.least_product(*slopes) + self.k.least_product(
                -curvatures, curvature_radii
            )
        for (i, j), size in self.couplings.items():
            total[i] -= size * (values[j] + radii[j])
        return total

    def at_nodes(self, z: list[tuple[Array, Array]]) -> Array:
        """A lower bound of M z at the nodes."""
        sides = self.q.least_product(*(part[..., ENDS] for part in z[0]))
        if np.ndim(z[1][0]):
            slopes, radii = (part[..., ENDS] for part in z[1])
            sides += self.p.least_product(_NORMAL * slopes, radii)
        return sum_at_nodes(sides)

    def largest(self, samples: Array) -> Array:
        """The largest value in each cell."""
        return samples.max(axis=-1, where=self.valid, initial=0.0)

    @cached_property
    def parts(self) -> tuple[Array, Array, Array]:
        """The sizes of k/h^2, b/h and c in each cell, with the other unknowns' terms included."""
        inner = slice(self.k.middle.shape[-1] // 4, -self.k.middle.shape[-1] // 4)
        k, b, c = (term.magnitude[..., inner].max(axis=-1) for term in (self.k, self.b, self.c))
        for total, couplings in (c, self.couplings), (b, self._slope_couplings):
            sizes = self.residual.local_sizes.max(axis=1)
            for (i, j), size in couplings.items():
                if sizes[i] > 1e-15 * sizes[j]:
                    samples = np.broadcast_to(size, self.k.middle.shape[1:])
                    total[i] += samples[:, inner].max(axis=-1) * sizes[j] / sizes[i]
        widths = self.residual.cells.widths
        return k / widths / widths, b / widths, c

    @cached_property
    def scale(self) -> Array:
        """The size of the operator in each cell: a residual over this is a local error."""
        diffusion, convection, reaction = self.parts
        return diffusion + convection + reaction


def sum_at_nodes(sides: Array) -> Array:
    """Add up, at each node, values given at both ends of each cell."""
    total = np.zeros((len(sides), sides.shape[1] + 1))
    total[:, :-1] = sides[..., 0]
    total[:, 1:] += sides[..., 1]
    return total


class NodalCorrections:
    """Hats (1 - |x - node|/reach)^2, whose kinks pay for what is missing at the nodes.

    They turn a deficit at a node into a residual in the cells beside it, so that neither w nor the
    barrier has to be continuously differentiable. One of height 1 has the slope 2/reach at its
    node, so it gains 2 p/reach + q there from each side. Beside the node it costs at most
    2 k/reach^2 + 2 |b|/reach + max(-c, 0), where b counts only if it has the adverse sign.

    Attributes:
        reach: By unknown, cell and end: how far the correction extends into the cell.
        dirichlet: By unknown and end: whether the condition mainly fixes u. A correction there
            would be costly, so the barrier's shape must make up for the defect itself.
        gain: By unknown and node: a lower bound of M at the node, for a correction of height 1;
            infinite where there is none.
        dirichlet_defects: By unknown and end: by how much w misses a Dirichlet condition's value.
    """

    def __init__(self, operator: Operator, reach: Array | None = None) -> None:
        self._operator = operator
        cells, points = operator.residual.cells, operator.residual.points
        widths = cells.widths[:, None]
        if reach is None:
            k, b, c = (term.magnitude[..., ENDS] for term in (operator.k, operator.b, operator.c))
            inverse = np.fmax(np.fmax(b / k, np.sqrt(c / k)), -operator.q.low / operator.p.low)
            reach = 1 / np.fmax(np.where(np.isfinite(inverse), inverse, 0.0), 1 / widths)
        self.reach = reach
        self.gain = sum_at_nodes(2 * operator.p.low / reach + operator.q.low)
        ends = slice(None), ENDS, [0, 1]
        self.dirichlet = operator.q.low[ends] * reach[ends] >= operator.p.magnitude[ends]
        self.gain[:, ENDS] = np.where(self.dirichlet, np.inf, self.gain[:, ENDS])
        defects = operator.residual.nodal.magnitude[:, ENDS]
        on_value = operator.q.low[ends]
        self.dirichlet_defects = np.where(self.dirichlet & (on_value > 0), defects / on_value, 0.0)
        # One sample further than the reach, since a correction may end between two samples.
        before = widths * np.append(0.0, points.points[:-1])
        self._near = before < reach[..., :1], before[:, ::-1] < reach[..., 1:]
        loss = np.maximum(-operator.c.low, 0.0)
        self._costs = []
        for side, normal in enumerate(_NORMAL):
            own = reach[..., side, None]
            against = np.maximum(operator.b.radius - normal * operator.b.middle, 0.0)
            cost = 2 * (operator.k.magnitude / own + against) / own + loss
            self._costs.append(np.where(self._near[side], cost, 0.0))

    def cost(self, deficits: Array) -> Array:
        """At the samples: how much the corrections for these deficits may take from M Z."""
        heights = deficits / self.gain
        left, right = heights[:, :-1, None], heights[:, 1:, None]
        total = left * self._costs[0] + right * self._costs[1]
        if self._operator.couplings:
            values = left * self._near[0] + right * self._near[1]
            for (i, j), size in self._operator.couplings.items():
                total[i] += size * values[j]
        return total

    def sizes(self, deficits: Array) -> list[Array]:
        """At the samples: bounds of those corrections and of their first two derivatives."""
        heights = deficits / self.gain
        left, right = heights[:, :-1, None] * self._near[0], heights[:, 1:, None] * self._near[1]
        over_left, over_right = 1 / self.reach[..., :1], 1 / self.reach[..., 1:]
        return [
            left + right,
            2 * (left * over_left + right * over_right),
            2 * (left * over_left * over_left + right * over_right * over_right),
        ]
