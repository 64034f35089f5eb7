"""The public names. A program written against a release must keep working, so only add here."""

import inspect
import re
from pathlib import Path

import layerfem as lf
import layergrid

SIGNATURES = {
    "solve": "problem tol atol certify digits start mesh cells degree method estimator quadrature"
    " cell_type backend times steps stepper progress at comm",
    "study": "problem mesh cells degree steps stepper parameters norms method estimator digits"
    " quadrature cell_type against relative error_quadrature progress",
    "Problem": "diffusion convection reaction source nonlinearity conservative equation domain"
    " boundary exact guess parameters define unknowns title variables unknown_parameters outputs"
    " time initial capacity tables",
    "sweep": "problem points log parameters workers progress comm given",
    "save": "result path",
    "plot": "result path",
    "load_solution": "path",
    "create_grid": "problem mesh cells degree",
    "create_mesh": "grid comm",
    "refine_to_layers": "msh facets width degree",
    "error_bound": "problem uh",
    "error_norms": "problem uh norms",
    "linss_estimator": "problem uh estimator",
}
OTHERS = "load loads Result Solution PlaneSolution Study Sweep LayerfemError InputError SolverError"
MESHES = (
    "Grid GridError Layer MeshSpec Points bakhvalov create_grid equidistribute geometric hp"
    " liseikin parse_spec read_nodes shishkin uniform"
)


def test_names():
    assert set(lf.__all__) == {*SIGNATURES, *OTHERS.split()}
    assert all(getattr(lf, name).__doc__ for name in lf.__all__)
    assert set(layergrid.__all__) == set(MESHES.split())


def test_signatures():
    for name, parameters in SIGNATURES.items():
        assert list(inspect.signature(getattr(lf, name)).parameters) == parameters.split()


def test_the_reference_lists_exactly_those_names():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "api.md").read_text()
    assert set(re.findall(r"\blf\.(\w+)", page)) == set(lf.__all__)
