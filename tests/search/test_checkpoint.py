import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pyomo_benders as benders
from examples import facility_location, farmer, newsvendor
from tests.support import assert_optimal, ended, solve, whole_optimum

MODELS = {
    "integer": lambda: facility_location.build(facility_location.generate(20, 40)),
    "linear": lambda: newsvendor.build(40),
}


@pytest.mark.parametrize("options", [{}, {"aggregation": 3}], ids=str)
@pytest.mark.parametrize("kind", MODELS)
def test_resuming(kind, options, tmp_path):
    m, path = MODELS[kind](), tmp_path / "run.npz"
    fresh = solve(m, rel_gap=1e-6).solver.iterations
    stopped = solve(m, rel_gap=1e-6, checkpoint=path, iteration_limit=fresh - 2)
    assert ended(stopped) == "maxIterations"
    at_once = solve(m, rel_gap=1e-6, checkpoint=path, iteration_limit=0, **options)
    assert at_once.problem.lower_bound >= stopped.problem.lower_bound - 1e-6
    assert at_once.problem.upper_bound <= stopped.problem.upper_bound + 1e-6
    resumed = solve(m, rel_gap=1e-6, checkpoint=str(path), **options)
    assert_optimal(m, resumed, whole_optimum(m), rel=2e-6)
    assert options or resumed.solver.iterations < fresh
    assert [file.name for file in tmp_path.iterdir()] == ["run.npz"]


def test_a_killed_process_leaves_a_checkpoint(tmp_path, capsys):
    path = tmp_path / "run.npz"
    script = (
        "import os, sys; from examples import newsvendor; from tests.support import solve;"
        "solve(newsvendor.build(40), checkpoint=sys.argv[1], callback=lambda r: r['iteration'] == 6 and os._exit(9))"
    )
    assert subprocess.run([sys.executable, "-c", script, path], cwd=Path(__file__).parents[2]).returncode == 9
    m = MODELS["linear"]()
    assert_optimal(m, solve(m, checkpoint=path, tee=True), whole_optimum(m), rel=2e-6)
    assert "Resuming" in capsys.readouterr().out


def later_version(path):
    with np.load(path) as archive:
        fields = dict(archive) | {"version": 99}
    np.savez(path, **fields)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path, m: m.day[7].sold[0, 0].setub(3), "another model"),
        (lambda path, m: path.write_bytes(path.read_bytes()[:-200]), "damaged"),
        (lambda path, m: flip_a_bit(path), "damaged"),
        (lambda path, m: path.write_text("my notes"), "not a checkpoint"),
        (lambda path, m: np.savez(path, format=np.array([object()])), "not a checkpoint"),
        (lambda path, m: later_version(path), "version 99"),
    ],
)
def test_a_refused_file_is_left_untouched(spoil, message, tmp_path):
    m, path = MODELS["linear"](), tmp_path / "run.npz"
    solve(m, checkpoint=path, iteration_limit=5)
    spoil(path, m)
    before = path.read_bytes()
    with pytest.raises(benders.CheckpointError, match=message):
        solve(m, checkpoint=path)
    assert path.read_bytes() == before


def test_a_missing_folder_is_found_before_the_solve(tmp_path):
    with pytest.raises(benders.CheckpointError, match="folder"):
        solve(MODELS["linear"](), checkpoint=tmp_path / "absent" / "run.npz")


def test_a_version_1_file_still_opens(tmp_path, capsys):
    path = tmp_path / "run.npz"
    path.write_bytes((Path(__file__).parent / "farmer-version-1.npz").read_bytes())
    m = farmer.build()
    assert_optimal(m, solve(m, checkpoint=path, tee=True), 108_390)
    assert "Resuming" in capsys.readouterr().out
