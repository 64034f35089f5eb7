"""What a user's DOLFINx mesh, tags and Dirichlet conditions say about the continuous problem.

Everything is gathered on all ranks, so that they all build one model or raise one error.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem, la, mesh
from ufl import classes
from ufl.core.expr import Expr

from layerfem.errors import InputError
from layerfem.expressions.algebra import combine, literal
from layerfem.expressions.symbols import X, Y
from layerfem.limits import MAX_SUBDOMAINS
from layergrid.grid import Floats, Indices


class Trace(NamedTuple):
    """The Dirichlet data of one unknown on one exterior facet.

    Attributes:
        condition: The number of the last `dirichletbc` that holds all the facet's dofs.
        points: The coordinates of those dofs.
        values: What the condition sets them to.
    """

    condition: int
    points: Floats
    values: Floats


def scalar_spaces(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspace of each component of a function."""
    if not space.num_sub_spaces:
        return [space]
    return [leaf for i in range(space.num_sub_spaces) for leaf in scalar_spaces(space.sub(i))]


class UserMesh:
    """The exterior facets and the cells of a mesh, those of rank 0 first.

    Attributes:
        nodes: By facet, node and axis: evenly spaced points along each exterior facet.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        self._mesh, topology = msh, msh.topology
        self.dimension = dimension = topology.dim
        if dimension not in (1, 2) or msh.geometry.dim != dimension:
            raise InputError(
                f"the mesh has cells of dimension {dimension} in {msh.geometry.dim} coordinates;"
                " give an interval or a plane mesh (from Gmsh, with gdim=2)"
            )
        topology.create_connectivity(dimension - 1, dimension)
        topology.create_connectivity(dimension, dimension - 1)
        self._facets = mesh.exterior_facet_indices(topology)
        to_cells = topology.connectivity(dimension - 1, dimension)
        to_facets = topology.connectivity(dimension, dimension - 1)
        self._in_cells = [
            (cell, list(to_facets.links(cell)).index(facet))
            for facet in self._facets
            for cell in to_cells.links(facet)
        ]
        self.nodes = np.array(self._gathered([self._nodes(*pair) for pair in self._in_cells]))

    def _gathered[Item](self, items: Sequence[Item]) -> list[Item]:
        return [item for part in self._mesh.comm.allgather(items) for item in part]

    def _cell_nodes(self, cells: Indices | int) -> Floats:
        geometry = self._mesh.geometry
        return geometry.x[geometry.dofmaps[0][cells], : self.dimension]

    def _nodes(self, cell: int, facet: int) -> Floats:
        kind, element = self._mesh.basix_cell(), self._mesh.geometry.cmaps[0]
        ends, nodes = basix.topology(kind)[self.dimension - 1][facet], self._cell_nodes(cell)
        if element.degree == 1 or self.dimension == 1:
            return nodes[ends]
        start, end = basix.geometry(kind)[ends]
        inner = element.push_forward(np.linspace(start, end, element.degree + 1)[1:-1], nodes)
        return np.vstack([nodes[ends[0]], inner, nodes[ends[1]]])

    @cached_property
    def sides(self) -> Indices | None:
        """On an interval or a rectangle, 2 * axis + end for each facet; else None."""
        lows, highs = self.nodes.min(axis=(0, 1)), self.nodes.max(axis=(0, 1))
        rounding = 4 * np.spacing(np.maximum(abs(lows), abs(highs)))
        ends = np.stack([lows, highs], axis=1)
        on = (abs(self.nodes[..., None] - ends) <= rounding[:, None]).all(axis=1)
        on = on.reshape(len(on), -1)
        return on.argmax(axis=1) if on.any(axis=1).all() and on.any(axis=0).all() else None

    def tagged(self, tags: object, ids: Sequence[int], *, facets: bool) -> np.ndarray:
        """Which exterior facets, or which cells, have one of some tags."""
        if not isinstance(tags, mesh.MeshTags) or tags.dim != self.dimension - facets:
            raise InputError(
                f"its measure has no tags of {'facets' if facets else 'cells'}; make it with"
                " ufl.Measure(..., subdomain_data=meshtags)"
            )
        own = self._facets if facets else self._cells
        marked = tags.indices[np.isin(tags.values, ids)]
        return np.array(self._gathered(np.isin(own, marked).tolist()), dtype=bool)

    def traces(
        self, space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]
    ) -> list[list[Trace | None]]:
        """For each unknown and exterior facet its Dirichlet data, if it has any."""
        covered = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
        settings = np.full((len(bcs), len(covered.array)), np.nan, dtype=covered.array.dtype)
        for bc, values in zip(bcs, settings, strict=True):
            bc.set(values)
        found = []
        for leaf in scalar_spaces(space):
            own, parents = leaf.collapse() if leaf is not space else (leaf, None)
            points, layout = own.tabulate_dof_coordinates(), own.dofmap.dof_layout
            traces: list[Trace | None] = []
            for cell, facet in self._in_cells:
                closure = layout.entity_closure_dofs(self.dimension - 1, facet)
                local = own.dofmap.cell_dofs(cell)[closure]
                dofs = local if parents is None else parents[0][local]
                holding = np.flatnonzero(~np.isnan(settings[:, dofs]).any(axis=1))
                if len(holding):
                    covered.array[dofs], last = 1, int(holding[-1])
                    traces.append(
                        Trace(last, points[local, : self.dimension], settings[last, dofs])
                    )
                else:
                    traces.append(None)
            found.append(self._gathered(traces))
        covered.scatter_reverse(la.InsertMode.add)
        covered.scatter_forward()
        stray = [k for k, bc in enumerate(bcs) if not covered.array[bc.dof_indices()[0]].all()]
        if stray := self._gathered(stray):
            raise InputError(
                f"bcs[{min(stray)}] fixes dofs on no whole exterior facet (a point, the inside), or"
                " its data is not a number; such a condition has no meaning without the mesh"
            )
        return found

    @cached_property
    def _cells(self) -> Indices:
        return np.arange(self._mesh.topology.index_map(self.dimension).size_local)

    def cell_values(self, function: fem.Function) -> Floats:
        """By cell, dof and component: the coefficients of a function."""
        dofmap = function.function_space.dofmap
        own = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[self._cells]]
        return np.concatenate(self._mesh.comm.allgather(own))

    @cached_property
    def _cell_boxes(self) -> tuple[Floats, Floats]:
        nodes = np.concatenate(self._mesh.comm.allgather(self._cell_nodes(self._cells)))
        return nodes.min(axis=1), nodes.max(axis=1)

    def indicator(self, chosen: np.ndarray) -> Expr | None:
        """A comparison that holds in the chosen cells, which are some but not all.

        They may be any intervals, a rectangle, or all but a rectangle. Otherwise it is None.
        """
        lows, highs = self._cell_boxes
        if self.dimension == 1:
            ordered = groupby(np.argsort(lows[:, 0]), key=chosen.__getitem__)
            runs = [list(cells) for inside, cells in ordered if inside]
            boxes = [self._within(lows[run[0]], highs[run[-1]]) for run in runs[:MAX_SUBDOMAINS]]
            return combine(classes.OrCondition, boxes) if len(runs) <= MAX_SUBDOMAINS else None
        for cells in chosen, ~chosen:
            low, high = lows[cells].min(axis=0), highs[cells].max(axis=0)
            rounding = 4 * np.spacing(np.maximum(abs(low), abs(high)))
            apart = (highs <= low + rounding) | (lows >= high - rounding)
            if apart[~cells].any(axis=1).all():
                box = self._within(low, high)
                return box if cells is chosen else classes.NotCondition(box)
        return None

    def _within(self, low: Floats, high: Floats) -> Expr:
        """The comparisons for a box, less those at the boundary, where they would be undecided."""
        lows, highs = self._cell_boxes
        axes = list(enumerate((X, Y)[: self.dimension]))
        above = [classes.GE(x, literal(low[k])) for k, x in axes if low[k] > lows[:, k].min()]
        below = [classes.LT(x, literal(high[k])) for k, x in axes if high[k] < highs[:, k].max()]
        return combine(classes.AndCondition, above + below)
