"""From what a user gives as a mesh to a grid on one axis, with the breakpoints among its nodes."""

import os
from collections.abc import Callable
from fractions import Fraction

import numpy as np

import layergrid
from layerfem import limits
from layerfem.errors import InputError
from layerfem.mesh.points import exact_point
from layergrid import Grid, GridError, Layer, MeshSpec, parse_spec


def axis_grid(
    mesh: object,
    places: tuple[Fraction, ...],
    cells: int | None,
    degree: int,
    layers: Callable[[], list[Layer]],
) -> Grid:
    """The grid of a name, a file or nodes.

    Args:
        mesh: What the user gave.
        places: The ends of the axis and the breakpoints between them.
        cells: The number of cells, if it was given.
        degree: The highest degree, on which some meshes depend.
        layers: Finds the layers that a named mesh is fitted to.

    Raises:
        GridError: If the mesh does not suit the axis or the number of cells.
    """
    if (spec := spec_of(mesh)) is None:
        return given_grid(places, mesh, cells)
    ends, inner, cells = (places[0], places[-1]), places[1:-1], cells and int(cells)
    return layergrid.create_grid(
        spec, ends, cells=cells, degree=degree, layers=layers(), breakpoints=inner
    )


def spec_of(mesh: object) -> MeshSpec | None:
    """The name and settings of a mesh, or None if it is given by its nodes."""
    if not isinstance(mesh, str | os.PathLike):
        return mesh if isinstance(mesh, MeshSpec) else None
    try:
        return parse_spec(mesh)
    except GridError as error:
        raise InputError(str(error)) from None


def given_grid(places: tuple[Fraction, ...], mesh: object, cells: int | None = None) -> Grid:
    """A user's nodes. One that is a place of the data up to rounding stands for that place."""
    if not isinstance(mesh, Grid):
        nodes = np.asarray(mesh, dtype=object)
        if nodes.ndim != 1 or len(nodes) > limits.MAX_CELLS + 1:
            raise InputError(
                "a mesh is a name such as 'shishkin', a file, a layergrid.Grid, or a list of at"
                f" most {limits.MAX_CELLS + 1} nodes"
            )
        exact = [exact_point(node) for node in nodes]
        Grid.from_nodes(exact[:2])
        exact = _snapped(exact, places)
        mesh = Grid.from_nodes(exact, [p for p in places if exact[0] < p < exact[-1]])
    anchors = tuple(_snapped(list(mesh.anchors), places))
    if (anchors[0], anchors[-1]) != (places[0], places[-1]):
        raise GridError(
            f"the nodes run from {mesh.nodes[0]:.17g} to {mesh.nodes[-1]:.17g}, but the domain is"
            f" [{float(places[0]):.17g}, {float(places[-1]):.17g}]; start and end on its ends"
        )
    grid = Grid(anchors, mesh.index, mesh.offsets)
    if not set(places) <= set(anchors):
        exact = _snapped([grid.exact(i) for i in range(grid.cells + 1)], places)
        grid = Grid.from_nodes(exact, [*anchors, *places])
    if cells is not None and cells % grid.cells:
        multiple = cells + -cells % grid.cells
        raise GridError(
            f"the given nodes make {grid.cells} cells, which cannot be cut evenly into {cells};"
            f" leave the number out, or use a multiple such as {multiple}"
        )
    return grid if cells is None or cells == grid.cells else grid.subdivide(cells // grid.cells)


def _snapped(nodes: list[Fraction], places: tuple[Fraction, ...]) -> list[Fraction]:
    """The nodes, with each place instead of the nearest one if only rounding parts them."""
    rounded = np.array([float(node) for node in nodes])
    for place in places:
        close = np.flatnonzero(np.abs(rounded - float(place)) <= 4 * np.spacing(abs(float(place))))
        if len(close):
            nodes[min(close.tolist(), key=lambda i: abs(nodes[i] - place))] = place
    return nodes
