"""The inverse of a tensor operator: directly if it separates, else by preconditioned GMRES."""

from collections.abc import Callable, Sequence

import numpy as np

from layerfem.errors import SingularError
from layerfem.fem.tensor.diagonalisation import FastInverse, Pencil
from layerfem.fem.tensor.equation import Side
from layerfem.fem.tensor.krylov import gmres
from layerfem.fem.tensor.operator import Operator
from layerfem.fem.tensor.quadrature import Rule
from layerfem.mesh.rules import lobatto
from layergrid.grid import Floats

_LOOSEST = 1e-3
_MAX_SPREAD = 25
_EXACT_SPREAD = 1 + 1e-10
_FACTORISATION = 60  # Products with the operator that sparse factors cost about as much as.


class Work:
    """Counts products with operators, times their sizes, so that no limit depends on the clock."""

    def __init__(self) -> None:
        self.spent = self._before = 0.0
        self._dofs = 1

    def begin(self, dofs: int) -> None:
        """Note the start of a solve."""
        self._before, self._dofs = self.spent, dofs

    def foreseen(self, dofs: int) -> float:
        """The count after another solve, of this size and as hard as the last."""
        return self.spent + (self.spent - self._before) * dofs / self._dofs


class Inverse:
    """Solves with an operator on the nodes that no Dirichlet condition fixes.

    An iteration stops at the relative `accuracy`, or once its error is below `floor` times `size`
    or the largest solution so far. Without `direct`, it iterates even if the operator separates.
    """

    def __init__(
        self,
        operator: Operator,
        fixed: Sequence[Side],
        accuracy: float,
        floor: float,
        size: float,
        work: Work,
        *,
        direct: bool,
    ) -> None:
        self._operator, self._accuracy, self._floor = operator, accuracy, floor
        self._work, self._largest = work, size
        closed = {(side.axis, side.end) for side in fixed}
        x, y = (slice(int((a, 0) in closed), -1 if (a, 1) in closed else None) for a in (0, 1))
        self._free = x, y
        self._shape = operator.rule.x.axis.size, operator.rule.y.axis.size
        self._nearly: Callable[[Floats], Floats] | None = None
        self._exact, self._sparse = direct, False

    def solve(self, load: Floats) -> Floats:
        """The solution, or an array of nan if there is none."""
        solution = np.zeros(self._shape)
        if load[self._free].any():
            try:
                solution[self._free] = self._solve(load[self._free])
            except (np.linalg.LinAlgError, RuntimeError):  # SuperLU's word for a singular matrix.
                solution[:] = np.nan
        return solution

    def _solve(self, load: Floats) -> Floats:
        if self._nearly is None:
            self._nearly = self._separable() or self._low_order()
        self._work.spent += load.size
        if self._exact:
            return self._nearly(load)
        try:
            return self._gmres(self._nearly, load)
        except SingularError:
            if self._sparse:
                raise
            self._nearly = self._low_order()
            return self._gmres(self._nearly, load)

    def _gmres(self, nearly: Callable[[Floats], Floats], load: Floats) -> Floats:
        """GMRES minimises nodal errors. CG would minimise an energy that is blind to corners."""
        whole = np.zeros(self._shape)

        def apply(vector: Floats) -> Floats:
            self._work.spent += load.size
            whole[self._free] = vector.reshape(load.shape)
            return nearly(self._operator(whole)[self._free]).ravel()

        first = nearly(load).ravel()
        size = np.abs(first).max()
        if not self._floor * self._largest / _MAX_SPREAD < size < np.inf:
            return first.reshape(load.shape)
        self._largest = max(self._largest, size)
        rtol = min(_LOOSEST, max(self._accuracy, self._floor * self._largest / size))
        found, left = gmres(apply, first / size, rtol, 20 if self._sparse else 6)
        if not left < _LOOSEST:
            raise SingularError
        return size * found.reshape(load.shape)

    def _separable(self) -> Callable[[Floats], Floats] | None:
        """The inverse with a(x) + b(y) in the place of c, if that is near enough."""
        operator, (small, large) = self._operator, sorted(self._shape)
        if large > max(1500, 16 * small):  # Dense eigenvectors would cost more than they save.
            return None
        axes = zip(operator.rule.rules, operator.diffusion, self._free, strict=True)
        floors = [_floor(*each) for each in axes]
        parts, spread = _separate(operator.reaction, floors)
        if not spread <= _MAX_SPREAD:
            return None
        even = all(0 <= t.min() == t.max() for t in operator.transfer.values())
        self._exact = self._exact and even and spread <= _EXACT_SPREAD
        if (
            self._exact and min(len(parts[0]), *operator.reaction.shape) > 1
        ):  # The spread came from samples.
            rows = zip(operator.reaction, parts[0], strict=True)
            self._exact = all(
                np.abs(c - a - parts[1]).max() <= 1e-10 * np.abs(c).max() for c, a in rows
            )
        matrices = [self._along(axis, parts[axis]) for axis in (0, 1)]
        # With equal shifts, the two directions of a square need one decomposition.
        shift = floors[0].min() + floors[1].min() + max(0, -2 * min(part.min() for part in parts))
        x = Pencil(*matrices[0], shift)
        same = all(map(np.array_equal, *matrices))
        y = x if same else Pencil(*matrices[1], shift)
        inverse = FastInverse(x, y)
        if self._exact or spread <= _EXACT_SPREAD:
            return inverse
        weights = self._balance(parts, floors)
        return lambda load: inverse(load * weights)

    def _balance(self, parts: tuple[Floats, Floats], floors: list[Floats]) -> Floats:
        """By node: the root of (a + b)/c.

        Smooth errors are off by that ratio and rough ones not at all, so this halves the spread of
        the logarithms.
        """
        rules, c = self._operator.rule.rules, self._operator.reaction
        i, j = (
            np.linspace(0, len(floor) - 1, rule.axis.size).round().astype(int)[free]
            for rule, floor, free in zip(rules, floors, self._free, strict=True)
        )
        floor = floors[0][i, None] + floors[1][j]
        c = np.broadcast_to(c, (len(floors[0]), len(floors[1])))[np.ix_(i, j)]
        ratio = (parts[0][i, None] + parts[1][j] + floor) / (c + floor)
        return np.sqrt(ratio.clip(1 / _MAX_SPREAD, _MAX_SPREAD))

    def _along(self, axis: int, reaction: Floats) -> tuple[Floats, Floats]:
        operator, free = self._operator, self._free[axis]
        rule = operator.rule.rules[axis]
        matrix = operator.diffusion[axis] * rule.stiffness.dense()
        matrix += rule.values.gram(rule.weights * reaction).dense()
        for side, transfer in operator.transfer.items():
            if side.axis == axis:
                matrix[-side.end, -side.end] += max(transfer.mean(), 0)
        return matrix[free, free], rule.mass.dense()[free, free]

    def _low_order(self) -> Callable[[Floats], Floats]:
        """Five-point differences on the same nodes, which are near the operator for any c."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self._work.spent += _FACTORISATION * self._shape[0] * self._shape[1]
        self._exact, self._sparse, operator = False, True, self._operator
        lumped = operator.rule.integrate(
            lambda run, *_: operator.reaction[run if len(operator.reaction) > 1 else slice(None)]
        )
        for side, transfer in operator.transfer.items():
            lumped[side.index] += operator.rule.rules[1 - side.axis].tests.apply(transfer)
        stiffness, mass = [], []
        for rule, d, free in zip(operator.rule.rules, operator.diffusion, self._free, strict=True):
            steps = np.outer(rule.axis.grid.widths, np.diff(lobatto(rule.axis.degree))).ravel()
            slopes = sparse.diags_array(
                [-1.0, 1.0], offsets=[0, 1], shape=(len(steps), len(steps) + 1)
            )
            stiffness.append(
                (slopes.T @ sparse.diags_array(d / steps) @ slopes).tocsr()[free, free]
            )
            mass.append(sparse.diags_array(rule.tests.apply(np.ones(len(rule.weights)))[free]))
        matrix = sparse.kron(stiffness[0], mass[1]) + sparse.kron(mass[0], stiffness[1])
        size = matrix.diagonal() + np.abs(lumped[self._free]).ravel()
        scale = sparse.diags_array(1 / np.sqrt(size))
        matrix = scale @ (matrix + sparse.diags_array(lumped[self._free].ravel())) @ scale
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        return lambda load: (scale @ factors.solve(scale @ load.ravel())).reshape(load.shape)


def _separate(reaction: Floats, floors: list[Floats]) -> tuple[tuple[Floats, Floats], float]:
    """a(x) and b(y) near c, and the spread of their ratio once diffusion's share is added."""
    if reaction.min() == reaction.max():
        return (reaction[:1, 0] / 2, reaction[0, :1] / 2), 1.0
    c = np.broadcast_to(reaction, (len(floors[0]), len(floors[1])))
    x, y = (slice(None, None, 1 + len(floor) // 300) for floor in floors)
    floor = floors[0][x, None] + floors[1][y]
    raised = c[x, y] + floor
    if not raised.min() > 0:
        return (c[:, 0], c[0]), np.inf

    def spread(parts: tuple[Floats, Floats]) -> float:
        ratio = (parts[0][x, None] + parts[1][y] + floor) / raised
        return float(ratio.max() / ratio.min()) if ratio.min() > 0 else np.inf

    # The lines through the least value: if c is a sum, that gives it without cancellation.
    i, j = np.unravel_index(raised.argmin(), raised.shape)
    i, j = i * x.step, j * y.step
    lines = c[:, j] - c[i, j] / 2, c[i] - c[i, j] / 2
    half = np.sqrt(max(c[i, j], 0) * max(reaction.max(), 0)) / 2
    constant = np.full(c.shape[0], half), np.full(c.shape[1], half)
    best = min(lines, constant, key=spread)
    return best, spread(best)


def _floor(rule: Rule, diffusion: float, free: slice) -> Floats:
    """The reaction that diffusion is worth at each point of an axis, by Hardy's inequality."""
    points, anchors = rule.samples.points, rule.axis.grid.anchors
    distance = np.full(len(rule.weights), float(anchors[-1] - anchors[0]) / 2)
    for end in [anchors[0]] * free.start + [anchors[-1]] * bool(free.stop):
        distance = np.minimum(distance, np.abs(points.distance_from(end)))
    return diffusion / (2 * distance) / (2 * distance)
