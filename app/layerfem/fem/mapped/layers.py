"""Nodes for the layers that the linearised equations allow at walls and cuts.

At a distance d from one, a layer is exp(λ d), where det(-K λ² + b λ + c) = 0 for the components
across it. A flow along it adds its rate to c, which gives the width of a characteristic layer.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from layerfem.fem.mapped.field import MappedField
from layerfem.fem.mapped.frames import Frame, State
from layerfem.fem.mapped.weak_form import WeakForm
from layerfem.mesh.patches import ALONG, END, Patches, paired
from layerfem.mesh.strips import StripMesh, strips_of
from layergrid.grid import Floats

# Heuristics.
_ALONG = np.array([0.02, 0.26, 0.5, 0.74, 0.98])
_DEPTH = 1e-6
_FLOW_LENGTH = 0.5
"""The length over which a characteristic layer grows, as a share of the domain's size."""

_LAST_NODE = 0.45
_SLACK = 1.4
"""A node that is there already may be this much further away than a new one."""

type Widths = dict[tuple[int, int], Floats]
"""By strip and end: the widths of its layers, as shares of the strip's own."""


def layer_widths(form: WeakForm, w: MappedField, homotopy: float = 1.0) -> Widths:
    """The layers of the equations linearised at w."""
    return strip_widths(w.mesh.patches, partial(_decay_rates, form, w, homotopy=homotopy))


def thinnest_layer(form: WeakForm, w: MappedField) -> float:
    """The width of the thinnest of them in the plane; at most the domain's size."""
    patches = w.mesh.patches
    rates = (_decay_rates(form, w, frame, side, 1.0).max() for side, frame in _beside(patches))
    return float(1 / max(1 / patches.size, *rates))


def anisotropy(form: WeakForm, w: MappedField) -> float:
    """The largest trace(K)²/det(K) beside a wall; 4 if the diffusion is isotropic."""
    largest, own = 4.0, np.arange(form.size)
    for _, frame in _beside(w.mesh.patches):
        K = np.moveaxis(form.coefficients(frame.where, _state(form, w, frame)).K[own, own], 0, 2)
        with np.errstate(all="ignore"):
            K = K / (K[0, 0] + K[1, 1])
            largest = np.fmax.reduce(
                1 / (K[0, 0] * K[1, 1] - K[0, 1] * K[1, 0]), None, initial=largest
            )
    return float(largest)


def _state(form: WeakForm, w: MappedField, frame: Frame) -> State:
    return form.at_rest() if form.terms.linear else w.state_in(frame)


def _beside(patches: Patches) -> Iterator[tuple[int, Frame]]:
    """Points just inside the labelled sides."""
    for side in range(4):
        if len(cells := np.flatnonzero(patches.labels[:, side] >= 0)):
            yield side, Frame.on_side(StripMesh.of(patches), cells, side, _ALONG, _DEPTH)


def strip_widths(patches: Patches, rates_at: Callable[[Frame, int], Floats]) -> Widths:
    """The layers at the labelled sides, from their rates of decay by point and layer."""
    strips, flipped = strips_of(patches)
    found: dict[tuple[int, int], list[float]] = defaultdict(list)
    for side, frame in _beside(patches):
        cells, across, rates = frame.cells, 1 - ALONG[side], rates_at(frame, side)
        with np.errstate(all="ignore"):
            widths = (np.abs(frame.gradients[across])[..., None] / rates).reshape(len(cells), -1)
        for cell, row in zip(cells, widths, strict=True):
            end = int(END[side] ^ flipped[cell, across])
            found[int(strips[cell, across]), end] += row[(row > 0) & (row < 1)].tolist()
    return {key: np.unique(widths) for key, widths in found.items() if widths}


def _decay_rates(
    form: WeakForm, w: MappedField, frame: Frame, side: int, homotopy: float
) -> Floats:
    """|λ| of each root that decays inwards; zero for the others."""
    K, a, b, c = form.coefficients(frame.where, _state(form, w, frame), homotopy)
    size = form.size
    inward = -frame.normal(side)
    n, t = np.array([inward.real, inward.imag]), np.array([-inward.imag, inward.real])
    with np.errstate(all="ignore"):
        K = np.einsum("ijxy...,x...,y...->...ij", K, n, n)
        across, along = (np.einsum("ijx...,x...->...ij", b - a, v) for v in (n, t))
        rate = np.abs(along).sum(axis=-1) / (_FLOW_LENGTH * w.mesh.patches.size)
        c = np.moveaxis(c, (0, 1), (-2, -1)) + rate[..., None] * np.eye(size)
        own = np.einsum("...ii->...i", K)[..., None]
        companion = np.zeros((*frame.shape, 2 * size, 2 * size))
        companion[..., :size, size:] = np.eye(size)
        lower = np.linalg.pinv(np.nan_to_num(K / own)) @ (np.concatenate([c, across], -1) / own)
        companion[..., size:, :] = np.where(np.isfinite(lower), lower, 0)
    roots = np.linalg.eigvals(companion)
    return np.where(roots.real < -0.1 * np.abs(roots), np.abs(roots), 0.0)


def with_layers(mesh: StripMesh, widths: Widths, degree: int, accuracy: float) -> StripMesh:
    """The mesh with the nodes that it lacks to hold such layers to a relative accuracy."""
    strips, nodes = [], []
    for (strip, end), scales in widths.items():
        present = np.sort(mesh.starts[end, mesh.strips == strip]).tolist()
        added = paired(np.array(layer_nodes(scales, degree, accuracy, present)))
        nodes.append(added[::-1] if end else added)
        strips += [strip] * added.shape[1]
    return mesh.with_nodes(np.array(strips), np.concatenate(nodes, axis=1)) if strips else mesh


def layer_nodes(widths: Floats, degree: int, accuracy: float, present: list[float]) -> list[float]:
    """The distances of the nodes that are needed besides the `present` ones, which ascend.

    On a cell that is z widths long, exp(-d/width) is within 2 (z/4)^k/k! of the degree k - 1.
    """
    first = 4.8 * (accuracy * math.factorial(degree) / 2) ** (1 / degree)
    reach, distance, nodes = 1 - math.log(accuracy), 0.0, []
    while len(alive := widths[distance < reach * widths]):
        step = float((alive * first * np.exp(distance / alive / degree)).min())
        there = bisect_right(present, distance + _SLACK * step)
        if there and present[there - 1] > distance + step / 4:
            distance = present[there - 1]
        elif (distance := distance + step) < _LAST_NODE:
            nodes.append(distance)
        if distance >= _LAST_NODE:
            break
    return nodes
