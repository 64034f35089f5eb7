"""A time-dependent problem from its file to the report, the files and the picture."""

import csv
import math
from pathlib import Path

import numpy as np

import layerfem as lf

FILE = """
equation = "u_t = D*u_xx"
domain = [0, 1]
boundary = ["u(0, t) = 1", "u(1, t) = 0", "u(x, 0) = 0"]
time = [0, "T"]

[parameters]
D = 1e-4
T = 4

[outputs]
mass = "integral(u)"
"""


def test_report_and_files(run):
    Path("wall.toml").write_text(FILE)
    done = run(
        "solve wall.toml --tol 1e-6 --times T/4,4 --at 0.02:1 --json"
        " --out a.csv --out a.npz --out a.pvd --plot a.png"
    )
    record = done.json
    assert (done.status, record["times"], record["guarantee"]) == (0, [1, 4], "bound")
    assert record["steps"] >= 1 and record["excluded"].startswith("t < ")
    assert abs(float(record["values"]["u"][0]) - math.erfc(1)) <= record["error"] <= 1e-6
    for t, mass in zip(record["times"], record["outputs"]["mass"], strict=True):
        assert abs(float(mass["value"]) - math.sqrt(4e-4 * t / math.pi)) <= mass["error"]

    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    x, t, u = (np.array([float(row[key]) for row in rows]) for key in "xtu")
    assert set(t) == {1, 4}
    assert np.abs(u - np.vectorize(math.erfc)(x / np.sqrt(4e-4 * t))).max() <= record["error"]
    loaded = lf.load_solution("a.npz")
    assert abs(loaded(0.01, 0.25) - math.erfc(1)) <= loaded.error == record["error"]
    assert Path("a.pvd").read_text().count("<DataSet") == 2 and Path("a-0001.vtu").exists()
    assert Path("a.png").stat().st_size > 20_000


def test_a_saved_moving_mesh_comes_back_to_the_last_bit(tmp_path):
    solution = lf.solve(lf.load("travelling-shock"), tol=1e-3)
    lf.save(solution, tmp_path / "shock.npz")
    t = np.linspace(0, 1, 9)
    assert (
        lf.load_solution(tmp_path / "shock.npz")(0.25 + t / 2, t) == solution(0.25 + t / 2, t)
    ).all()


def test_blow_up_ends_with_status_3(run):
    text = 'equation = "u_t = u_xx + u^2"\nboundary = ["u_x = 0"]\ndomain = [0, 1]\n'
    Path("up.toml").write_text(text + 'time = [0, 2]\ninitial = "1"')
    done = run("solve up.toml --tol 1e-3 --at 0.5:0.5,0.5:1.5 --json")
    assert done.status == 3 and "blows up near t = " in done.err
    first, second = done.json["values"]["u"]
    assert abs(float(first) - 2) <= done.json["error"] and second is None


def test_times_need_a_time(run):
    done = run("solve layers.toml --times 1")
    assert done.status == 2 and "for a problem with `time`" in done.err
