"""The script that `gmsh_file` runs: from a mesh to the JSON of its boundary, or of its fault."""

import json
import sys
from pathlib import Path

import numpy as np


def boundary(path: str) -> dict[str, object]:
    """The nodes along each edge of one cell only, and the physical names of each."""
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.open(path)
    mesh = gmsh.model.mesh
    if len(mesh.getElementTypes(3)):
        raise ValueError("it has three-dimensional cells")
    if not len(kinds := mesh.getElementTypes(2)):
        raise ValueError("it has no triangles or quadrilaterals (is a physical surface missing?)")
    orders = {mesh.getElementProperties(kind)[2] for kind in kinds}
    if len(orders) > 1:
        raise ValueError("its cells differ in their order")
    count = orders.pop() + 1
    edges = np.concatenate([mesh.getElementEdgeNodes(kind).reshape(-1, count) for kind in kinds])
    _, first, uses = np.unique(np.sort(edges[:, :2]), axis=0, return_index=True, return_counts=True)
    edges = edges[first[uses == 1]]
    tags, coordinates, _ = mesh.getNodes()
    points, order = coordinates.reshape(-1, 3), np.argsort(tags)
    if not np.isfinite(points).all() or np.ptp(points[:, 2]) > 1e-9 * np.ptp(points, axis=0).max():
        raise ValueError("its nodes do not lie in a plane z = constant")
    names: dict[frozenset[int], set[str]] = {frozenset(e): set() for e in edges[:, :2].tolist()}
    for _, group in gmsh.model.getPhysicalGroups(1):
        called = {str(group), gmsh.model.getPhysicalName(1, group)} - {""}
        for entity in gmsh.model.getEntitiesForPhysicalGroup(1, group):
            for _, elements, nodes in zip(*mesh.getElements(1, entity), strict=True):
                for ends in nodes.reshape(len(elements), -1)[:, :2].tolist():
                    names.get(frozenset(ends), set()).update(called)
    along = edges[:, [0, *range(2, count), 1]]
    return {
        "nodes": points[order[np.searchsorted(tags[order], along)], :2].tolist(),
        "names": [sorted(each) for each in names.values()],
    }


if __name__ == "__main__":
    try:
        answer = boundary(sys.argv[1])
    except (ImportError, OSError) as error:
        answer = {"missing": str(error)}
    except Exception as error:  # Gmsh raises no narrower kind.
        answer = {"fault": str(error) or "Gmsh cannot read it"}
    Path(sys.argv[2]).write_text(json.dumps(answer), encoding="utf-8")
