"""Run under mpiexec by test_backends.py: prints what every rank found."""

import json

from mpi4py import MPI

import layerfem as lf
from layerfem.plane.norms import measure


def answers():
    roos, shishkin = lf.load("roos"), {"mesh": "shishkin", "cells": 16, "estimator": "none"}
    square = {"domain": ((0, 1), (0, 1))}
    sides = ["u(0, y) = y", "u_x(1, y) = 1", "u_y(x, 0) = u(x, 0)", "u_y(x, 1) = -u(x, 1)^3"]
    robin = lf.Problem(equation="-u_xx - u_yy + u^3 = 1", boundary=sides, **square)
    figures = [lf.solve(robin, mesh="uniform", cells=6, degree=3, estimator="none")(0.9, 0.9)]
    figures.append(lf.solve(roos, mesh="shishkin", cells=8).error)
    figures.append(lf.solve(lf.load("roos-anisotropic"), tol=1e-2)(1e-4, 0.3))
    large = {"cells": 320}  # Enough for the iterative solver.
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
    return {"figures": figures, "failures": failures, "own cells": own}


if __name__ == "__main__":
    found = MPI.COMM_WORLD.gather(answers())
    if found:
        print(json.dumps(found))
