"""What a wide cell misses beside a far thinner one.

If the thin cell ends inside a layer, the wide one imposes its own values on their common side. The
layer is then cut short, smoothly, at every degree: no Legendre mode shows it, but the slope jumps.
"""

from typing import NamedTuple

import numpy as np

from layerfem.fem.mapped.field import MappedField
from layerfem.fem.mapped.frames import Frame
from layerfem.mesh.curves import Points, dot
from layerfem.mesh.patches import ALONG, END, SIDES
from layerfem.mesh.strips import StripMesh
from layergrid.grid import Floats, Indices

_ALONG = np.array([0.02, 0.2, 0.5, 0.8, 0.98])
_FAR_THINNER = 30
"""A heuristic: up to this ratio of widths, the first nodes of the wide cell see the layer."""


class Kinks(NamedTuple):
    """For each side between a thin cell and a far wider one.

    Attributes:
        thin: The thin cell, and the axis across the side.
        wide: Which end the side is, and of which interval of the wide cell.
        ratios: The thin width over the wide one.
        heights: Half the jump of the slope times the thin width, relative to the function's size.
    """

    thin: tuple[Indices, Indices]
    wide: tuple[Indices, Indices]
    ratios: Floats
    heights: Floats


def kinks_of(w: MappedField) -> Kinks:
    """All but those on cuts, where the slope may truly jump and the layers are known."""
    mesh, half = w.mesh, np.array([0.5])
    ends = mesh.topology[:, SIDES].reshape(-1, 2)
    keys = np.sort(ends) @ [mesh.topology.max() + 1, 1]
    order = np.argsort(keys, kind="stable")
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    pairs = order[np.array([shared, shared + 1])]
    gradients = np.abs(Frame(mesh, np.arange(mesh.cells), half, half).gradients)[..., 0, 0]
    widths = 1 / gradients.T[:, 1 - ALONG].ravel()
    thin, wide = np.where(widths[pairs[0]] < widths[pairs[1]], pairs, pairs[::-1])
    chosen = (widths[wide] > _FAR_THINNER * widths[thin]) & (mesh.labels.ravel()[thin] < 0)
    thin, wide = thin[chosen], wide[chosen]
    against = ends[thin, :1] != ends[wide, :1]
    (inner, across), (outer, _) = (
        _slopes(w, sides, along) for sides, along in ((thin, _ALONG), (wide, abs(against - _ALONG)))
    )
    jumps = np.abs(dot(inner - outer, across)) / np.abs(across) ** 2
    heights = (jumps.max(axis=2) / np.where(w.sizes > 0, w.sizes, 1)[:, None]).max(axis=0) / 2
    where = _intervals_across(mesh, wide)
    return Kinks((thin // 4, 1 - ALONG[thin % 4]), where, widths[thin] / widths[wide], heights)


def _slopes(w: MappedField, sides: Indices, along: Floats) -> tuple[Points, Points]:
    """By unknown, side and point: the gradient. And that of the coordinate across the side."""
    cells, side = np.divmod(sides, 4)
    across = np.broadcast_to(END[side, None], (len(side), len(_ALONG)))
    s, t = (np.where(ALONG[side, None] == axis, along, across).reshape(-1, 1) for axis in (0, 1))
    frame = Frame(w.mesh, np.repeat(cells, len(_ALONG)), s, t)
    by_s, by_t = (frame.derivative(w.values[:, frame.cells], order) for order in ((1, 0), (0, 1)))
    gradient = by_s * frame.gradients[0] + by_t * frame.gradients[1]
    of_s, of_t = (each.reshape(across.shape) for each in frame.gradients)
    return gradient.reshape(len(w.values), *across.shape), np.where(ALONG[side, None], of_s, of_t)


def _intervals_across(mesh: StripMesh, sides: Indices) -> tuple[Indices, Indices]:
    cells, side = np.divmod(sides, 4)
    axis = 1 - ALONG[side]
    return END[side] ^ mesh.flipped[cells, axis], mesh.intervals[cells, axis]
