"""Files that ParaView opens, with Lagrange cells of the element's full degree."""

import base64
import os
import shutil
import tempfile
from fractions import Fraction
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from layerfem.errors import InputError
from layerfem.fem.tensor.axis import Samples
from layerfem.fem.tensor.fields import TRIANGLES, Field, Mixed, lattice_of
from layerfem.ranks import world
from layerfem.solving.plane_solution import PlaneSolution

SUFFIXES = (".vtu", ".pvd", ".bp")
_VTK_CELLS = {"triangle": 69, "quadrilateral": 70}


def write(solution: PlaneSolution, path: str | os.PathLike[str]) -> None:
    """Write a .vtu file, a .pvd file with its .vtu beside it, or a .bp folder.

    The old file stays until the new one is whole. Under MPI only the first rank writes, and it does
    not wait for the others. ParaView takes doubles, so it cannot show a layer that is thinner than
    their spacing.

    Raises:
        InputError: If the suffix is another, or the path cannot be written.
    """
    target = Path(path)
    suffix, name = target.suffix.lower(), solution.problem.unknowns[0]
    if suffix not in SUFFIXES:
        raise InputError(f"{target}: a file for ParaView ends in {', '.join(SUFFIXES)}")
    if (comm := world()) is not None and comm.rank > 0:
        return
    try:
        with tempfile.TemporaryDirectory(prefix=".layerfem-", dir=target.parent) as folder:
            draft = Path(folder) / target.name
            if suffix == ".bp":
                _write_bp(solution.field, name, draft)
                if (target / "md.idx").exists():  # Only a folder of this kind is ever replaced.
                    shutil.move(target, Path(folder) / "old")
            elif suffix == ".pvd":
                piece = draft.with_suffix(".vtu")
                _write_vtu(solution.field, name, piece)
                root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
                add_element(
                    add_element(root, "Collection"), "DataSet", timestep=0, part=0, file=piece.name
                )
                ElementTree.ElementTree(root).write(draft, "utf-8", xml_declaration=True)
                os.replace(piece, target.with_suffix(".vtu"))
            else:
                _write_vtu(solution.field, name, draft)
            os.replace(draft, target)
    except OSError as error:
        raise InputError(f"cannot write {target} ({error.strerror}); choose another path") from None


def _write_bp(field: Field, name: str, path: Path) -> None:
    from layerfem.fem.tensor.index_mesh import create_function

    # isort: split
    from dolfinx.io import VTXWriter

    function = create_function(field, variant="equispaced")
    function.name = name
    with VTXWriter(function.function_space.mesh.comm, path, [function], engine="BP4") as writer:
        writer.write(0.0)


def _write_vtu(field: Field, name: str, path: Path) -> None:
    """One piece with equally spaced nodes, which is what VTK takes them to be."""
    cell_type, k = "triangle" if field.kind == "triangle" else "quadrilateral", field.degree
    x, y = (
        Samples.each(g, np.arange(k) / k, closed=True).points.distance_from(Fraction(0))
        for g in field.grids
    )
    points = np.stack(np.broadcast_arrays(x[:, None], y, 0.0), axis=-1)
    lattice = _vtk_lattice(cell_type, k)
    # The upper triangle is listed anticlockwise too.
    halves = np.array([TRIANGLES[0, 1:], TRIANGLES[1, :0:-1]])
    local = (lattice @ halves if cell_type == "triangle" else lattice[None]) @ np.array([len(y), 1])
    origins = np.arange(len(x) * len(y)).reshape(len(x), -1)[:-1:k, :-1:k]
    cells = (origins[..., None, None] + local).reshape(-1, len(lattice))

    root = ElementTree.Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="2.2",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    piece = add_element(
        add_element(root, "UnstructuredGrid"),
        "Piece",
        NumberOfPoints=len(x) * len(y),
        NumberOfCells=len(cells),
    )
    add_array(add_element(piece, "Points"), points.astype("<f8"), "Float64", NumberOfComponents=3)
    topology = add_element(piece, "Cells")
    add_array(topology, cells.astype("<i8"), "Int64", Name="connectivity")
    add_array(
        topology, len(lattice) * np.arange(1, len(cells) + 1, dtype="<i8"), "Int64", Name="offsets"
    )
    add_array(topology, np.full(len(cells), _VTK_CELLS[cell_type], np.uint8), "UInt8", Name="types")
    where, values = (
        ("CellData", field.values)
        if isinstance(field, Mixed)
        else ("PointData", field.equispaced())
    )
    add_array(add_element(piece, where, Scalars=name), values.astype("<f8"), "Float64", Name=name)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def _vtk_lattice(cell_type: str, degree: int) -> Any:
    """The nodes of a Lagrange cell in VTK's order."""
    from mpi4py import MPI  # noqa: F401  (must come before DOLFINx)

    # isort: split
    from dolfinx import io, mesh

    lattice = lattice_of(cell_type, degree)
    return lattice[np.argsort(io.utils.cell_perm_vtk(mesh.CellType[cell_type], len(lattice)))]


def add_element(parent: ElementTree.Element, tag: str, **attributes: Any) -> ElementTree.Element:
    """Append an XML element, with its attributes as text."""
    return ElementTree.SubElement(parent, tag, {key: str(v) for key, v in attributes.items()})


def add_array(parent: ElementTree.Element, array: Any, kind: str, **attributes: Any) -> None:
    """Append a VTK data array of the type `kind`, in base 64."""
    data = array.tobytes()
    element = add_element(parent, "DataArray", type=kind, format="binary", **attributes)
    element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
