"""The domains that a problem may be stated on. Their numbers are constant expressions."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ufl.core.expr import Expr

type Point = tuple[Expr, Expr]


@dataclass(frozen=True)
class Box:
    """An interval or a rectangle: for each axis its two ends, None where one is infinite."""

    ends: tuple[tuple[Expr | None, Expr | None], ...]

    @property
    def finite(self) -> bool:
        """Whether no end is infinite."""
        return all(end is not None for ends in self.ends for end in ends)


@dataclass(frozen=True)
class Truncated(Box):
    """A finite interval that stands for an infinite one. `cut` says which ends were infinite."""

    cut: tuple[bool, bool] = False, False


@dataclass(frozen=True)
class Disk:
    """The points within `radius` of `centre`."""

    centre: Point
    radius: Expr


@dataclass(frozen=True)
class Ellipse:
    """An ellipse with one semi-axis along each coordinate."""

    centre: Point
    semi_axes: tuple[Expr, Expr]


@dataclass(frozen=True)
class Polygon:
    """A polygon, by its vertices in either sense; the last is joined to the first."""

    vertices: tuple[Point, ...]


@dataclass(frozen=True)
class Union:
    """The points of either shape."""

    left: "Shape"
    right: "Shape"


@dataclass(frozen=True)
class Difference:
    """The points of `left` that are not in `right`."""

    left: "Shape"
    right: "Shape"


@dataclass(frozen=True)
class MeshFile:
    """A plane domain in a Gmsh file, by its absolute path."""

    path: Path


@dataclass(frozen=True, eq=False)
class Edges:
    """A plane domain by the exterior facets of a mesh.

    Attributes:
        nodes: By edge, node and axis: the geometry's nodes, in order along the edge either way.
        names: For each edge, the names of the parts that it is in.
    """

    nodes: np.ndarray
    names: tuple[frozenset[str], ...]


type Shape = Disk | Ellipse | Polygon | Union | Difference
type Domain = Box | Shape | MeshFile | Edges
