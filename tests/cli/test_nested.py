"""SMPS files of more than two periods."""

import itertools

import numpy as np
import pytest

import pyomo_benders as benders
from pyomo_benders.formats.smps import read_smps
from pyomo_benders.multistage import tree
from pyomo_benders.plugin import nested
from tests.formats.oracles import minimum
from tests.formats.samples import write_smps
from tests.instances import INSTANCES, needs_instances
from tests.support import assert_optimal, solve

FILES = "m.cor m.tim m.sto"
PERIODS = range(4)


def random_files(folder, seed, scenarios):
    """Four periods whose columns are mixed in the core, with rows that reach two periods back."""
    rng, lines = np.random.default_rng(seed), []
    for name, t in rng.permutation(list(itertools.product("xyz", PERIODS))).tolist():
        t = int(t)
        lines.append(f" {name}{t} cost {rng.integers(1, 9) + 30 * (name == 'z')} need{t} 1")
        lines += [f" x{t} need{u} {rng.uniform(0.1, 0.6):.2f}" for u in PERIODS if name == "x" and 0 < u - t <= 2]
    rows, bounds = (
        "".join(f" G need{t}\n" for t in PERIODS),
        "".join(f" UP B {v}{t} 6\n" for v in "xy" for t in PERIODS),
    )
    core = (
        f"NAME\nROWS\n N cost\n{rows}COLUMNS\n"
        + "\n".join(lines)
        + f"\nRHS\n RHS need0 3 cost -7\nBOUNDS\n{bounds}ENDATA"
    )
    time = "TIME\nPERIODS EXPLICIT\n" + "".join(f" T{t}\n" for t in PERIODS) + "ROWS\n"
    time += "".join(f" need{t} T{t}\n" for t in PERIODS) + "COLUMNS\n"
    time += "".join(f" {v}{t} T{t}\n" for v in "xyz" for t in PERIODS) + "ENDATA"

    def data(t):
        a, b, c, d = rng.uniform(0.2, 1, 4).round(2)
        own = f"  RHS need{t} {15 * a}\n  y{t - 1} need{t} {b}\n  y{t} cost {9 * c}\n  UP B x{t} {8 * d}\n"
        return own + f"  x{t - 1} cost {9 * a}\n" * (not scenarios)

    if scenarios:
        stoch = "SCENARIOS\n SC s0 ROOT 0.2 T1\n" + "".join(map(data, PERIODS[1:]))
        for k, t in enumerate([1, 2, 2, 3, 3], 1):
            stoch += f" SC s{k} s{rng.integers(k)} 0.158 T{t}\n" + "".join(map(data, PERIODS[t:]))
    else:
        stoch = "BLOCKS\n" + "".join(f" BL B{t} T{t} {p}\n{data(t)}" for t in PERIODS[1:] for p in (0.2, 0.3, 0.49))
    return write_smps(folder, core, time, f"STOCH\n{stoch}ENDATA")


@pytest.mark.parametrize("flags", ["", "--recourse", "--sample 2"])
@pytest.mark.parametrize("scenarios", [False, True])
def test_solve_gives_the_optimum_of_the_extensive_form(scenarios, flags, run, tmp_path):
    paths = random_files(tmp_path, len(flags), scenarios)
    table = read_smps(paths, 2 if "sample" in flags else None).extensive_form()
    done = run(f"solve {FILES} --json --no-fallback {flags}")
    assert "Nested Benders" in done.err
    assert (done.code, done.json["objective"]) == (0, pytest.approx(minimum(table.program)))
    if flags == "--recourse":
        values = np.array([done.json["variables"][name] for name in table.column_names])
        assert table.program.admits(values)
        assert table.program.cost @ values + table.program.offset == pytest.approx(done.json["objective"])
    else:
        assert sorted(done.json["variables"]) == ["x0", "y0", "z0"]


def test_a_model_that_was_read_keeps_its_nodes(tmp_path, monkeypatch):
    monkeypatch.setattr(tree, "MERGED_SIZE", 5)
    monkeypatch.setattr(nested, "MERGED_SIZE", 5)
    paths = random_files(tmp_path, 0, scenarios=True)
    m = benders.read(*paths)
    results = solve(m, fallback=False)
    assert results.solver.history[-1]["phase"] == "sweep"
    assert_optimal(m, results, minimum(read_smps(paths).extensive_form().program))


def test_sddp_gives_a_bound_and_an_interval(run, tmp_path):
    optimum = minimum(read_smps(random_files(tmp_path, 1, scenarios=False)).extensive_form().program)
    done = run(f"sddp {FILES} --json")
    assert (done.code, done.json["status"], done.json["bound"]) == (0, "optimal", pytest.approx(optimum))
    assert done.json["interval"][0] < optimum < done.json["interval"][1]
    early = run(f"sddp {FILES} --iteration-limit 1 --paths 20")
    assert early.code == 1 and "iteration limit" in early.out and "20 paths" in early.out


def test_sddp_refuses_a_scenario_tree(run, tmp_path):
    random_files(tmp_path, 1, scenarios=True)
    done = run(f"sddp {FILES}")
    assert done.code == 2 and "use 'pyomo-benders solve'" in done.err


def public(core, stoch):
    return [INSTANCES / "multistage" / name for name in (f"{core}.cor", f"{core}.tim", f"{stoch}.sto")]


@needs_instances
def test_public_instances(run):
    assert run("solve --json", *public("pltexpa-5", "pltexpa-5-6")).json["objective"] == pytest.approx(-23.214073)
    assert run("solve --json", *public("pltexpa-7", "pltexpa-7-6")).json["status"] == "optimal"
    assert "pyomo-benders sddp" in run("solve", *public("pltexpa-7", "pltexpa-7-16")).err
