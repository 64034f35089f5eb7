"""Files that ParaView opens, with Lagrange cells of the solution's full degree.

They hold doubles, so they cannot show a layer that is thinner than the spacing of doubles. DOLFINx
gives the cells in VTK's order. Its own VTKFile is not used: it rounds to 16 digits, and writes
again from a destructor, where a failure cannot be caught.
"""

import base64
from fractions import Fraction
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

from mpi4py import MPI

# isort: split
import basix.ufl
import numpy as np
from dolfinx import fem, io, plot

from layerfem.expressions.arithmetic import Array
from layerfem.fem.tensor.fields import lattice_of
from layerfem.solution import Solution

_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def write_vtu(solution: Solution, path: Path, time: Fraction | None = None) -> None:
    """Write one piece; by default that of the last time."""
    functions = _unknowns(solution, time)
    V = functions[0].function_space
    at_points = V.ufl_element().degree > 0
    topology, types, points = plot.vtk_mesh(V if at_points else V.mesh)
    cells = topology.reshape(len(types), -1)[:, 1:]
    if V.mesh.topology.dim == 2:
        cells = _anticlockwise(cells, points, V)
    root = Element("VTKFile", type="UnstructuredGrid", version="2.2")
    root.attrib |= {"byte_order": "LittleEndian", "header_type": "UInt64"}
    counts = {"NumberOfPoints": str(len(points)), "NumberOfCells": str(len(cells))}
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece", counts)
    _add_array(SubElement(piece, "Points"), points, "Float64", NumberOfComponents="3")
    part = SubElement(piece, "Cells")
    _add_array(part, cells, "Int64", Name="connectivity")
    _add_array(part, cells.shape[1] * np.arange(1, len(cells) + 1), "Int64", Name="offsets")
    _add_array(part, types, "UInt8", Name="types")
    part = SubElement(piece, "PointData" if at_points else "CellData", Scalars=functions[0].name)
    for uh in functions:
        values = uh.x.array if at_points else uh.x.array[V.dofmap.list]
        _add_array(part, values, "Float64", Name=uh.name)
    ElementTree(root).write(path, "utf-8", xml_declaration=True)


def write_pvd(solution: Solution, path: Path) -> None:
    """Write a collection, and beside it a .vtu file of the same name, or one for each time."""
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for number, time in enumerate(solution.times or [None]):
        name = f"{path.stem}.vtu" if time is None else f"{path.stem}-{number:04d}.vtu"
        write_vtu(solution, path.with_name(name), time)
        step = repr(float(time or 0))
        SubElement(collection, "DataSet", timestep=step, part="0", file=name)
    ElementTree(root).write(path, "utf-8", xml_declaration=True)


def write_bp(solution: Solution, path: Path) -> None:
    """Write an ADIOS2 folder."""
    with io.VTXWriter(MPI.COMM_SELF, path, _unknowns(solution, None), engine="BP4") as writer:
        writer.write(0.0)


def _unknowns(solution: Solution, time: Fraction | None) -> list[fem.Function]:
    """A function for each unknown on equally spaced nodes, which is what VTK takes them to be."""
    uh, names = solution.field.snapshot(time).to_dolfinx(), solution.problem.unknowns
    msh, element = uh.function_space.mesh, uh.ufl_element()
    spaced = basix.ufl.element(
        "Lagrange",
        msh.basix_cell(),
        element.degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        discontinuous=element.discontinuous,
    )
    V = fem.functionspace(msh, spaced)
    functions = [fem.Function(V, name=name) for name in names]
    for index, function in enumerate(functions):
        function.interpolate(uh.sub(index).collapse() if len(names) > 1 else uh)
    return functions


def _anticlockwise(cells: Array, points: Array, V: fem.FunctionSpace) -> Array:
    """The cells, with the two reference coordinates swapped in those that run clockwise."""
    shape = V.mesh.topology.cell_type
    lattice = lattice_of(shape.name, max(V.ufl_element().degree, 1))
    nodes = lattice[np.argsort(io.utils.cell_perm_vtk(shape, len(lattice)))].tolist()
    mirrored = cells[:, [nodes.index([j, i]) for i, j in nodes]]
    sides = points[cells[:, 1:3], :2] - points[cells[:, :1], :2]
    return np.where(np.linalg.det(sides)[:, None] < 0, mirrored, cells)


def _add_array(parent: Element, array: Array, kind: str, **attributes: str) -> None:
    data = array.astype(_TYPES[kind]).tobytes()
    element = SubElement(parent, "DataArray", attributes, type=kind, format="binary")
    element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
