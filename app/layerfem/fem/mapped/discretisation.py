"""Q_k on a mesh of strips. Its parts are the intervals of the strips."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import cast, override

import numpy as np

from layerfem.errors import InputError
from layerfem.expressions.arithmetic import Arithmetic
from layerfem.fem.mapped import spectra
from layerfem.fem.mapped.assembly import assembler_for
from layerfem.fem.mapped.boundary import Boundary
from layerfem.fem.mapped.features import Probes, find_probes, revealed
from layerfem.fem.mapped.field import MappedField
from layerfem.fem.mapped.frames import Frame
from layerfem.fem.mapped.geometry import geometry_of
from layerfem.fem.mapped.layers import anisotropy, layer_widths, thinnest_layer, with_layers
from layerfem.fem.mapped.refinement import Refiner
from layerfem.fem.mapped.start import interpolant, simple_starts, stiffness
from layerfem.fem.mapped.system import MappedSystem
from layerfem.fem.mapped.terms import Terms
from layerfem.fem.mapped.weak_form import WeakForm
from layerfem.fem.protocols import DiscreteSystem, Discretisation, Jacobian, Marks
from layerfem.fem.stability import obeys_maximum_principle
from layerfem.mesh.curves import Points, spelt
from layerfem.mesh.location import locate
from layerfem.mesh.rules import gauss
from layerfem.mesh.strips import StripMesh
from layerfem.problem.problem import Problem
from layerfem.ranks import world
from layergrid.grid import Floats

# Heuristics.
_DEGREES = ((1e-3, 6), (2e-7, 8), (2e-10, 10), (0.0, 12))
"""The degree from each accuracy on. There are few, because each is compiled once."""

_ROUGH_DEGREE, _ROUGH_RADIUS = 4, 0.03
"""During continuation: the degree, and the share of the domain left unresolved round a jump."""

_MORE_DEGREES = 2
_MAX_ENTRIES = 1.5e8
"""In the cell matrices of the richer solution: about 2 GB, and 10 s."""

_ISOTROPIC = 12
"""The `anisotropy` of a diffusion that is ten times as large in one direction."""

_TRANSFER_ROUNDS, _LARGEST_START = 10, 0.05


class MappedGalerkin(Discretisation[MappedField]):
    """Under MPI, all ranks must call each method together.

    Args:
        problem: A steady problem of second order in two dimensions.
        tolerance: The relative one. Smaller jumps of the boundary values count as none.
        points: Where values will be wanted, which the exclusion must leave alone.

    Attributes:
        unseen: A place at which the data has a feature that the mesh could not afford to see.
    """

    accuracy = 1e-11
    resolved = 1e-2
    headroom = 0.25
    aim = 0.3
    loosest = 1e-2
    estimate_below = 0.7
    patience = 5

    def __init__(self, problem: Problem, tolerance: float, points: Sequence[complex] = ()) -> None:
        self.problem, self._comm, self._target = problem, world(), tolerance
        self.geometry = geometry_of(problem)
        locate(self.geometry.patches, np.array(points, dtype=complex))  # Refuses those outside.
        self.form = WeakForm(problem, self.geometry.outline)
        self.boundary = Boundary(self.form, self.geometry)
        terms = [self.form.terms, *(wall.terms for wall in self.boundary.walls)]
        self.linear = all(each.linear for each in terms)
        self.exclusion = self._exclusion(tolerance, np.array(points, dtype=complex))
        self._coarse = StripMesh.of(self.geometry.patches)
        self._refiner = Refiner(self.geometry.outline)
        self._spectra = lru_cache(2)(self._new_spectrum)
        self._assembler = lru_cache(1)(partial(assembler_for, comm=self._comm))
        self._rough = False
        self.unseen: complex | None = None
        self._check_levels(terms)

    @property
    def excluded(self) -> str:
        """The part of the domain that errors leave out, in words."""
        centres, radius = self.exclusion
        distance = f"{radius:.0e}".replace("e-0", "e-").replace("e+0", "e")
        return f"within {distance} of {' and '.join(map(spelt, centres))}" if len(centres) else ""

    @override
    def starts(self) -> Iterator[MappedField]:
        self._rough = True
        if (guess := self.problem.model.guess) is not None:
            yield self._resolved(partial(interpolant, Terms(guess, self.problem.parameters)))
        else:
            diffusion = partial(self.system, homotopy=0.0)
            yield from simple_starts(self._coarse, _ROUGH_DEGREE, self.boundary.ranges, diffusion)

    @override
    def transfer(self, earlier: MappedField) -> MappedField:
        self._rough = True
        return self._resolved(earlier.interpolated)

    @override
    def onto(self, w: MappedField, other: MappedField) -> MappedField:
        same = w.mesh is other.mesh and w.degree == other.degree
        return w if same else w.interpolated(other.mesh, other.degree)

    @override
    def adopt(self, w: MappedField, source: Discretisation[MappedField]) -> MappedField:
        old, new = w.mesh.patches.before_fans or w.mesh.patches, self.geometry.patches
        parts = ("vertices", "cells", "bulges", "labels")
        if not all(np.array_equal(getattr(old, part), getattr(new, part)) for part in parts):
            raise InputError("the shape, or a line along which it is cut, moves with the parameter")
        self._rough = cast(MappedGalerkin, source)._rough
        return w

    @override
    def of_problem(self, problem: Problem) -> "MappedGalerkin":
        return MappedGalerkin(problem, self._target)

    @override
    def is_stable(
        self, w: MappedField, system: DiscreteSystem[MappedField], jacobian: Jacobian
    ) -> bool | None:
        return obeys_maximum_principle(w, system, jacobian) if self.form.size == 1 else None

    @override
    def total(self, part: float) -> float:
        return float(self._comm.allreduce(part)) if self._comm else part

    @override
    def stiffness(self, w: MappedField) -> float:
        return stiffness(self.form, w)

    @override
    def with_layers(self, w: MappedField, homotopy: float) -> MappedField:
        return w.on(self._layered(w, homotopy, w.degree, self.resolved / 4))

    @override
    def first_mesh(
        self, start: MappedField | None, accuracy: float, arithmetic: Arithmetic
    ) -> MappedField:
        accuracy = min(max(accuracy, 1e-13), self.loosest)
        degree = next(degree for least, degree in _DEGREES if accuracy >= least)
        w = start or MappedField.constant(self._coarse, 1, np.zeros(self.form.size))
        points = gauss(4)[0]
        frame = Frame(w.mesh, np.arange(w.mesh.cells), points, points)
        self.form.check_elliptic(frame.points, frame.where, frame.state(w.values))
        self._target, self._rough = accuracy / self.headroom, False
        mesh = self._layered(w, 1.0, degree, accuracy)
        # A boundary of many sides leaves room for a low degree only.
        while self._work(mesh.cells, degree) > 0.5 and degree > _ROUGH_DEGREE:
            degree, accuracy = degree - 2, min(100 * accuracy, self.loosest)
            mesh = self._layered(w, 1.0, degree, accuracy)
        if mesh.patches.before_fans is None:  # Else it has been adapted before.
            mesh, self.unseen = revealed(
                mesh, self._probes, degree, lambda finer: self._work(finer.cells, degree) < 0.7
            )
        if self._work(mesh.cells, degree) > 2:
            raise InputError(
                f"the domain and its layers need {mesh.cells} cells, which is past the limit;"
                " describe it with fewer sides and without narrow gaps, or use fewer unknowns"
            )
        return w.on(mesh, degree)

    @override
    def system(self, w: MappedField, homotopy: float = 1.0) -> MappedSystem:
        assembler = self._assembler(w.mesh, w.degree)
        return MappedSystem(self.form, self.boundary, w, homotopy, assembler)

    @override
    def is_monotone(self) -> bool:
        given = all(entry.jet for wall in self.boundary.walls for entry in wall.terms.derivatives)
        return given and self.form.is_monotone(self.geometry.region.box)

    @override
    def any_mesh_will_do(self) -> bool:
        return self.is_monotone()

    @override
    def remedy(self, w: MappedField) -> None:
        """There is none, but data without a value is named as the cause."""
        if self.linear:
            self.system(w).check_data()

    @override
    def tails(self, w: MappedField) -> Floats:
        return self._spectrum(w).tails

    @override
    def refine(self, w: MappedField, marked: Marks) -> MappedField:
        if not self._rough and self._may_fan(w):
            width = thinnest_layer(self.form, w)
            mesh = self._refiner.fanned(w.mesh, self._spectrum(w), self._target, width)
            if mesh is not w.mesh:
                zero = MappedField.constant(mesh, w.degree, np.zeros(self.form.size))
                return zero if self.linear else w.interpolated(mesh, w.degree)
        return w.on(self._refined(w, marked))

    @override
    def enrich(self, w: MappedField) -> MappedField:
        """Two more degrees, and a few more cells."""
        return w.on(self._refiner.richer(w.mesh, self._spectrum(w)), w.degree + _MORE_DEGREES)

    @override
    def distance(self, first: MappedField, second: MappedField) -> Floats:
        return spectra.distance(first, second, self.exclusion, self._comm)

    @override
    def rounding(self, w: MappedField) -> Floats:
        return super().rounding(w) + spectra.placement_error(w, self.exclusion)

    @override
    def cells(self, w: MappedField) -> int:
        return w.mesh.cells

    @override
    def work(self, w: MappedField) -> float:
        return self._work(w.mesh.cells, w.degree)

    @override
    def place_of(self, w: MappedField, part: int) -> str:
        cells, half = np.flatnonzero((w.mesh.intervals == part).any(axis=1)), np.array([0.5])
        curvature = np.abs(np.diff(np.diff(w.values[:, cells], 2, axis=2), 2, axis=3))
        worst = cells[[curvature.max(axis=(0, 2, 3)).argmax()]]
        return spelt(complex(Frame(w.mesh, worst, half, half).points.item()))

    def _may_fan(self, w: MappedField) -> bool:
        """Fans are made once. They are round, so the diffusion must be nearly isotropic."""
        return w.mesh.patches.before_fans is None and anisotropy(self.form, w) < _ISOTROPIC

    def _work(self, cells: int, degree: int) -> float:
        return cells * (self.form.size * (degree + _MORE_DEGREES + 1) ** 2) ** 2 / _MAX_ENTRIES

    def _layered(self, w: MappedField, homotopy: float, degree: int, accuracy: float) -> StripMesh:
        widths = layer_widths(self.form, w, homotopy)
        self._refiner.thinnest = min((scales[0] for scales in widths.values()), default=1.0)
        return with_layers(w.mesh, widths, degree, accuracy)

    def _refined(self, w: MappedField, marked: Marks) -> StripMesh:
        target = self.resolved if self._rough else self._target * self.estimate_below
        return self._refiner.refined(w.mesh, marked, self._spectrum(w), w.degree, target)

    def _spectrum(self, w: MappedField) -> spectra.Spectrum:
        rough = _ROUGH_RADIUS * self.geometry.patches.size
        return self._spectra(w, rough if self._rough else self.exclusion.radius)

    def _new_spectrum(self, w: MappedField, radius: float) -> spectra.Spectrum:
        return spectra.spectrum(w, self.exclusion._replace(radius=radius), self._comm)

    @cached_property
    def _probes(self) -> list[Probes]:
        parameters, patches = self.problem.parameters, self.geometry.patches
        data = [t for e in self.problem.model.equations for t in (*e.flux, e.multiplier, e.lower)]
        probes = find_probes(data, parameters, patches)
        for wall in self.boundary.walls:
            probes += find_probes([wall.residual], parameters, patches, wall.arcs)
        return probes

    def _resolved(self, function: Callable[[StripMesh, int], MappedField]) -> MappedField:
        """A function, on a mesh that is refined from the coarse one until it shows it roughly."""
        mesh = self._coarse
        for _ in range(_TRANSFER_ROUNDS):
            w = function(mesh, _ROUGH_DEGREE)
            mesh = self._refined(w, self.tails(w) > self.resolved)
            if mesh is w.mesh or self._work(mesh.cells, _ROUGH_DEGREE) > _LARGEST_START:
                break
        return w

    def _exclusion(self, tolerance: float, points: Points) -> spectra.Exclusion:
        """Discs as small as the tolerance allows: their cells are smaller again by that factor."""
        centres, size = self.boundary.jumps(tolerance / 16), self.geometry.patches.size
        share = min(max(1e-6, 1e-11 / max(tolerance, 1e-16)), 1e-3)
        gaps = np.abs(points[:, None] - centres)
        radius = min(share * size, 0.99 * gaps.min(initial=np.inf, where=gaps > 1e-15 * size))
        return spectra.Exclusion(centres, 10.0 ** math.floor(math.log10(radius)))

    def _check_levels(self, terms: Sequence[Terms]) -> None:
        """Refuse an unknown that only its derivatives are asked of."""
        used = {wall.unknown for wall in self.boundary.walls if wall.fixed}
        used |= {entry.column for each in terms for entry in each.derivatives if entry.jet == 0}
        for i, name in enumerate(self.problem.unknowns):
            if i not in used:
                raise InputError(
                    f"any constant could be added to {name}, since only its derivatives occur;"
                    " give its value on a part of the boundary"
                )
