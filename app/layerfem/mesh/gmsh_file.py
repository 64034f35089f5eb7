"""The boundary of a mesh in a Gmsh file, with its physical names.

Gmsh reads it in a process of its own, since a damaged file can crash it. Gmsh runs as a script any
file that it does not know for a mesh, and any `.opt` file beside it. So it gets only a copy, alone
in a folder, that starts as a mesh does.
"""

import json
import subprocess
import sys
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from layerfem import limits
from layerfem.environment import InstallationError
from layerfem.errors import InputError
from layerfem.problem.domains import Edges

_SECONDS = 60
_REMEDY = (
    "install it with `pip install gmsh`; on Debian it also needs `apt install libgl1 libglu1-mesa"
    " libgomp1 libxcursor1 libxft2 libxinerama1`"
)


def read_edges(path: Path) -> Edges:
    """The edges that belong to one cell only.

    Raises:
        InputError: If the file is missing, too large, damaged, or not a plane mesh.
        InstallationError: If Gmsh is missing.
    """
    try:
        if not path.is_file():
            raise InputError(f"there is no mesh file {path}; give it relative to the problem file")
        status = path.stat()
        if status.st_size > limits.MAX_MESH_BYTES:
            raise InputError(
                f"{path.name} is larger than the limit of {limits.MAX_MESH_BYTES >> 20} MB; only"
                " its boundary is used, so save a coarser mesh"
            )
        return _read(path, status.st_mtime_ns, status.st_size)
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror})") from None


@lru_cache(maxsize=4)
def _read(path: Path, *version: int) -> Edges:
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf").lstrip()
    if content.startswith(b"$Comments"):
        content = content.partition(b"$EndComments")[2].lstrip()
    if not content.startswith(b"$MeshFormat"):
        raise InputError(
            f"{path.name} is not a Gmsh mesh: it does not start with $MeshFormat; make one from a"
            " .geo script with `gmsh -2`"
        )
    if b"$EndElements" not in content:
        raise InputError(f"{path.name} is cut short, or has no elements; save it again from Gmsh")
    if find_spec("gmsh") is None:
        raise InstallationError(f"reading {path.name} needs Gmsh; {_REMEDY}")
    with TemporaryDirectory() as folder:
        copy, answer = Path(folder, "mesh.msh"), Path(folder, "edges.json")
        copy.write_bytes(content)
        command = [sys.executable, "-P", str(Path(__file__).with_name("gmsh_reader.py"))]
        try:
            subprocess.run([*command, copy, answer], capture_output=True, timeout=_SECONDS)
            found = json.loads(answer.read_text(encoding="utf-8"))
        except (subprocess.TimeoutExpired, FileNotFoundError, ValueError):
            found = {"fault": "Gmsh stopped while reading it"}
    if "missing" in found:
        raise InstallationError(f"Gmsh cannot be loaded ({found['missing']}); {_REMEDY}")
    if "fault" in found:
        fault = found["fault"].replace(str(copy), path.name)[:200]
        raise InputError(f"{path.name} cannot be used: {fault}; save a plane mesh again from Gmsh")
    return Edges(np.array(found["nodes"]), tuple(map(frozenset, found["names"])))
