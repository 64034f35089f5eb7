"""What the first release gave still works. The files in version1/ were written by it."""

import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

import layerfem as lf
from layerfem.cli import main
from layerfem.plane.norms import bisected, measure

VERSION_1 = Path(__file__).parent / "version1"


def test_a_solution_on_a_rectangle_is_a_plane_solution():
    solution = lf.load_solution(VERSION_1 / "combination.npz")
    assert isinstance(solution, lf.PlaneSolution) and isinstance(solution, lf.Result)
    assert not isinstance(lf.load_solution(VERSION_1 / "doubles.npz"), lf.PlaneSolution)
    assert (solution.cells, solution.degree, solution.dofs) == (256, 1, 195)
    assert (solution.cell_type, solution.scheme.method) == ("quadrilateral", "combination")
    assert solution.on_grid(*solution.grids) == pytest.approx(solution.field.values)
    back = lf.PlaneSolution.from_arrays(solution.problem, solution.to_arrays())
    assert (back.dofs, back(0.3, 1e-4)) == (195, solution(0.3, 1e-4))
    assert measure(solution, ["balanced"])["balanced"] == pytest.approx(0.92170, rel=1e-3)
    against_finer = measure(solution, "balanced", bisected(solution))["balanced"]
    assert against_finer == pytest.approx(0.92170, rel=0.06)


@pytest.mark.parametrize("name", ["solve-1d", "solve-2d", "study"])
def test_json_keeps_its_keys_and_their_types(name, capsys):
    def shape(data):
        if isinstance(data, dict):
            return {(key, each) for key, value in data.items() for each in shape(value)}
        return set().union(*map(shape, data)) if isinstance(data, list) else {type(data)}

    released = json.loads((VERSION_1 / f"{name}.json").read_text())
    assert main(released.pop("command").split()) == 0
    assert shape(released) <= shape(json.loads(capsys.readouterr().out))


def test_format_version_2_is_written_only_where_it_is_needed(tmp_path):
    def saved(**more):
        lf.save(solution := lf.solve(lf.Problem(diffusion=1, source=1, **more), tol=1e-25), path)
        return solution, int(np.load(path)["format_version"])

    path = tmp_path / "u.npz"
    assert saved()[1] == 1
    solution, version = saved(outputs={"mean": "integral(u)"})
    mean = lf.load_solution(path).outputs["mean"]
    assert version == 2 and mean == solution.outputs["mean"]
    assert abs(mean.precise * 12 - 1) <= Decimal(12 * mean.error) + Decimal("1e-27") < 1e-24
