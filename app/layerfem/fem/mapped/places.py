"""Which curves of a boundary lie on the place of a condition."""

import numpy as np

from layerfem.errors import InputError
from layerfem.expressions.parameters import Parameters
from layerfem.fem.mapped.terms import level_of
from layerfem.mesh.curves import Curve
from layerfem.mesh.outline import SAME_POINT, Region
from layerfem.problem.model import Nonlocal, Part, Side

_SAMPLES = np.array([0.0, 0.11, 0.31, 0.53, 0.79, 1.0])
_ON_CURVE = 1e-7
"""How far a wall may be from the curve of an `on`, as a share of the domain's size."""

_CHORD = 0.1
"""How far the middle of a mesh's edge may be from it, as a share of the edge's length."""


class Place:
    """A side, a part, or all of the boundary of a region."""

    def __init__(
        self, place: Side | Part | Nonlocal | None, region: Region, parameters: Parameters
    ) -> None:
        self._place, self._region = place, region
        part = place if isinstance(place, Part) else Part()
        self._equations = [level_of(each, parameters) for each in part.equations]
        self.inequalities = [level_of(each, parameters) for each in part.inequalities]

    def carries(self, curve: Curve) -> bool:
        """Whether the curve lies on it, but for the inequalities."""
        place, size, points = self._place, self._region.size, curve(_SAMPLES)
        if isinstance(place, Side):
            gaps = points - self._region.box[place.end]
            return bool(np.abs((gaps.real, gaps.imag)[place.axis]).max() <= SAME_POINT * size)
        if isinstance(place, Part) and place.name:
            return place.name in curve.names
        allowed = np.full(len(points), _ON_CURVE * size)
        allowed[1:-1] += _CHORD * curve.length * self._region.from_mesh
        step = 1j * np.sign(curve.tangent(_SAMPLES)) * allowed
        for level in self._equations:
            here, ahead, behind = level(np.array([points, points + step, points - step]))
            if not (np.abs(here) <= np.fmax(np.abs(ahead - here), np.abs(behind - here))).all():
                return False
        return True

    def holds(self, curve: Curve) -> bool:
        """Whether a curve lies on it, along which no inequality changes."""
        points = curve(_SAMPLES[3]) + np.array([0, 1e-9j]) * curve.tangent(_SAMPLES[3])
        pairs = (level(points) for level in self.inequalities)
        return self.carries(curve) and all(here <= abs(beside - here) for here, beside in pairs)

    def unmatched(self) -> InputError:
        """The error for a part that holds no wall."""
        assert isinstance(self._place, Part)
        names = sorted({name for curve in self._region.curves for name in curve.names})
        advice = "check its numbers against the domain"
        if self._place.name and names:
            advice = f"the boundary's physical names are {', '.join(names[:20])}"
        elif self._place.name:
            advice = "the boundary has no physical names, so give an equation such as x = 0"
        text = self._place.text or self._place.name
        return InputError(f"`on {text}` matches no part of the boundary; {advice}")
