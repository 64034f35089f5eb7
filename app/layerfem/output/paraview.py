"""A solution on an interval for ParaView, as Lagrange curves of its full degree."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from layerfem.expressions.arithmetic import DOUBLES
from layerfem.output.plane_paraview import add_array, add_element

_LAGRANGE_CURVE = 68


def write_curves(solution: Any, path: Path) -> None:
    """Write a .vtu file, or a .pvd file with its .vtu beside it."""
    if path.suffix.lower() == ".pvd":
        piece = path.with_suffix(".vtu")
        root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
        add_element(add_element(root, "Collection"), "DataSet", timestep=0, part=0, file=piece.name)
        write_curves(solution, piece)
    else:
        root = _grid_element(solution._field.converted(DOUBLES), solution.problem.unknowns)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def _grid_element(field: Any, names: tuple[str, ...]) -> ElementTree.Element:
    count, k = field.grid.cells, field.degree
    # VTK takes a cell's nodes to be evenly spaced, and lists its two ends first.
    cells = np.append(np.repeat(np.arange(count), k), count - 1)
    t = np.append(np.tile(np.arange(k) / k, count), 1.0)
    connectivity = k * np.arange(count)[:, None] + np.array([0, k, *range(1, k)])
    points = np.zeros((len(t), 3), "<f8")
    points[:, 0] = field.grid.inside(cells, t).distance_from(0)

    root = ElementTree.Element("VTKFile", type="UnstructuredGrid", version="2.2")
    root.attrib |= {"byte_order": "LittleEndian", "header_type": "UInt64"}
    piece = add_element(
        add_element(root, "UnstructuredGrid"), "Piece", NumberOfPoints=len(t), NumberOfCells=count
    )
    add_array(add_element(piece, "Points"), points, "Float64", NumberOfComponents=3)
    topology = add_element(piece, "Cells")
    add_array(topology, connectivity.astype("<i8"), "Int64", Name="connectivity")
    add_array(topology, (k + 1) * np.arange(1, count + 1, dtype="<i8"), "Int64", Name="offsets")
    add_array(topology, np.full(count, _LAGRANGE_CURVE, np.uint8), "UInt8", Name="types")
    data = add_element(piece, "PointData", Scalars=names[0])
    for name, values in zip(names, field.in_cells(cells, t), strict=True):
        add_array(data, values.astype("<f8"), "Float64", Name=name)
    return root
