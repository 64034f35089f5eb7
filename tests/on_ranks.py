"""Run under mpiexec by test_backends.py: prints what every rank found."""

import json
import re

from mpi4py import MPI

import layerfem as lf
from layerfem.plane.norms import measure


def apart():
    """Each rank with a problem or with options of its own."""
    rank, options = MPI.COMM_WORLD.rank, {"mesh": "uniform", "cells": 2, "estimator": "none"}
    square = {"diffusion": 1, "domain": ((0, 1), (0, 1))}
    own, shared = lf.Problem(boundary=1 + rank, **square), lf.Problem(boundary=1, **square)
    found = []
    for problem, more in (
        (own, {"comm": MPI.COMM_SELF, "backend": "dolfinx"}),
        (own, {"backend": "tensor"}),
        (own, {}),
        (shared, {"degree": 1 + rank}),
    ):
        try:
            found.append(round(lf.solve(problem, **options, **more)(0.5, 0.5), 9))
        except lf.InputError as error:
            found.append(re.search(r"different \w+", str(error))[0])
    return found


def answers():
    roos, shishkin = lf.load("roos"), {"mesh": "shishkin", "cells": 16, "estimator": "none"}
    square = {"domain": ((0, 1), (0, 1))}
    sides = ["u(0, y) = y", "u_x(1, y) = 1", "u_y(x, 0) = u(x, 0)", "u_y(x, 1) = -u(x, 1)^3"]
    robin = lf.Problem(equation="-u_xx - u_yy + u^3 = 1", boundary=sides, **square)
    uniform = {"mesh": "uniform", "cells": 6, "degree": 3, "estimator": "none"}
    figures = [lf.solve(robin, **uniform, backend=b)(0.9, 0.9) for b in ("auto", "dolfinx")]
    figures.append(lf.solve(roos, mesh="shishkin", cells=8).error)
    figures.append(lf.solve(lf.load("roos-anisotropic"), tol=1e-2)(1e-4, 0.3))
    large = {"cells": 320, "backend": "dolfinx"}  # Enough for the iterative solver.
    for options in large, {"cell_type": "triangle"}, {"method": "mixed"}, {"method": "combination"}:
        solution = lf.solve(roos, **shishkin | options)
        figures += [solution(1e-4, 0.3), *measure(solution, ["max", "balanced"]).values()]
    failures = []
    for equation, options in (
        ("-u_xx - u_yy - 9*exp(u) = 0", {"mesh": "uniform", "cells": 4, "estimator": "none"}),
        ("-u_xx - u_yy + u = 1/(x + y - 0.7)", {}),
        ("-u_xx - u_yy = 1", {"mesh": "uniform", "cells": 10**6}),
    ):
        try:
            lf.solve(lf.Problem(equation=equation, **square), **options)
        except lf.LayerfemError as error:
            failures.append(str(error)[:24])
    own = solution.function.function_space.mesh.topology.index_map(2).size_local
    return {"apart": apart(), "figures": figures, "failures": failures, "own cells": own}


if __name__ == "__main__":
    found = MPI.COMM_WORLD.gather(answers())
    if found:
        print(json.dumps(found))
