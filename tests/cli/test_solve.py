import csv
import json

import numpy as np
import pytest

import pyomo_benders as benders
from pyomo_benders.plugin.options import OPTIONS
from tests.formats.oracles import highs_reading, minimum
from tests.formats.samples import CORE, DATA, LP, MPS, NEWSVENDOR_OPTIMUM, PYTHON, write
from tests.instances import ROOT, files, needs_instances, optimum
from tests.support import whole_optimum


def test_json_is_one_object_and_the_log_goes_to_standard_error(run):
    result = run("solve m.sto --json m.cor m.tim")
    keys = ["status", "objective", "bound", "gap", "subproblems", "iterations", "solved_whole", "seconds", "variables"]
    assert (result.code, list(result.json)) == (0, keys)
    assert (result.json["status"], result.json["subproblems"]) == ("optimal", 4)
    assert (result.json["objective"], result.json["bound"]) == pytest.approx([NEWSVENDOR_OPTIMUM] * 2)
    assert result.json["variables"] == pytest.approx({"buy": 20})
    assert "lower bound" in result.err


def test_text_gives_the_result_and_quiet_gives_no_log(run):
    result = run("solve m.smps --quiet --recourse")
    lines = [line.split() for line in result.out.splitlines()]
    assert ["status", "optimal"] in lines and ["objective", "-37.5"] in lines and ["sell@3", "20"] in lines
    assert result.err == ""


@pytest.mark.parametrize("names", ["m.mps", "m.lp", "m.lp m.ann"])
def test_values_come_under_their_names_in_the_models_sense(run, names):
    result = run(f"solve {names} --json").json
    program, _, columns = highs_reading(names.split()[0])
    values = np.array([result["variables"][name] for name in columns])
    assert program.admits(values)
    assert [result["objective"], -(program.cost @ values + program.offset)] == pytest.approx([-minimum(program)] * 2)


def test_fractional_bounds_of_an_integer_are_rounded(run, tmp_path):
    write(tmp_path, "f.lp", "max\n x + y\nst\n y - x <= 0\nbounds\n x <= 2.5\ngeneral\n x\nend")
    assert run("solve f.lp --json").json["variables"] == pytest.approx({"x": 2, "y": 2})


def test_what_a_python_model_prints_stays_out_of_the_json(run, tmp_path):
    write(tmp_path, "m.py", PYTHON + "import os\nprint('chatter')\nos.write(1, b'noise')")
    result = run("solve m.py m.dat --json")
    assert result.json["variables"] == pytest.approx({"buy[news]": 10, "sell": 10})
    assert "chatter" in result.err and "noise" in result.err


def test_the_ampl_example_has_the_optimum_of_its_extensive_form(run):
    script = ROOT / "examples" / "ampl" / "depots.run"
    result = run("solve --json --rel-gap 1e-7", script)
    assert run("convert -o depots.mps", script).code == 0
    assert result.json["subproblems"] > 1
    assert result.json["objective"] == pytest.approx(minimum(highs_reading("depots.mps")[0]))


def test_a_seed_fixes_the_sample(run):
    first, again, other = (run(f"solve m.smps --json --sample 9 --seed {seed}").json for seed in (1, 1, 2))
    assert first["subproblems"] == 9
    assert first["objective"] == again["objective"] != other["objective"]


@pytest.mark.parametrize(
    ("text", "options", "status"),
    [
        (LP.replace("make >= 0.5", "make >= 50"), "", "infeasible"),
        (LP.replace(">= 2.5", ">= 2.5\n c: extra >= 0").replace("+ 10", "+ extra"), "", "unbounded"),
        (LP, "--time-limit 0", "time_limit"),
        (LP, "--iteration_limit=0", "iteration_limit"),
    ],
    ids=range(4),
)
def test_no_proven_optimum_exits_with_1(run, tmp_path, text, options, status):
    write(tmp_path, "m.lp", text)
    result = run(f"solve m.lp --json {options}")
    assert (result.code, result.json["status"], result.json["objective"]) == (1, status, None)
    assert "Infinity" not in result.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("bad.mps", "bad.mps:25:50: found '2,5'; expected a number"),
        ("absent.lp", "no such file"),
        ("m.lp --time-limt 5", "Did you mean --time-limit?"),
        ("m.lp --search multitree", "Did you mean 'multi_tree'?"),
        ("m.lp --time-limit soon", "must be a number"),
        ("m.lp --mip-solver absent_solver", "absent_solver"),
        ("m.lp --search single_tree --mip-solver highs", "multi_tree"),
        ("m.smps --sample 0", "at least 1"),
        ("m.lp --output out.xlsx", "expected .json or .csv"),
        ("m.lp --output absent/out.csv", "folder does not exist"),
        ("", "FILE"),
    ],
)
def test_bad_input_exits_with_2(run, tmp_path, words, message):
    write(tmp_path, "bad.mps", MPS.replace("2.5", "2,5"))
    result = run(f"solve --json {words}")
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_integer_recourse_is_never_relaxed(run, tmp_path):
    write(tmp_path, "m.cor", CORE.replace("UP BND", "UI BND"))
    result = run("solve m.smps --recourse --json")
    assert result.code == 0 and "Recourse: integer" in result.err
    model = benders.read(tmp_path / "m.smps")
    assert result.json["objective"] == pytest.approx(whole_optimum(model))


def test_a_newly_declared_option_appears_by_itself(run, monkeypatch):
    monkeypatch.setitem(OPTIONS, "new_knob", (1, int, "Turns it up to 100%."))
    assert "Turns it up to 100%." in run("solve --help").out
    assert run("solve m.lp --new-knob 3").code == 0


def test_options_reach_the_solver(run):
    result = run("solve m.smps --aggregation single --no-warmstart --lp-solver-options", "presolve=off")
    assert result.code == 0 and "1 group" in result.err


def test_json_output_is_what_is_printed(run, tmp_path):
    assert run("solve m.lp --json -o out.json").json == json.loads((tmp_path / "out.json").read_text())


def test_csv_names_stay_text_in_a_spreadsheet(run, tmp_path):
    names = ["=1+1", "@A1", "-x", "007", "MAR1", "true", "x;=1", "a,b", "é", "market1"]
    columns = "".join(f" {name} cost 1\n" for name in names)
    write(tmp_path, "n.mps", f"ROWS\n N cost\nCOLUMNS\n{columns}ENDATA")
    assert run("solve n.mps -o out.csv").code == 0
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    expected = ["variable", "'=1+1", "'@A1", "'-x", "'007", "'MAR1", "'true", "x;'=1", "a,b", "é", "market1"]
    assert [row[0] for row in rows] == expected
    assert {row[1] for row in rows[1:]} == {"0.0"}


def test_a_file_that_the_model_reads_is_not_overwritten(run, tmp_path):
    write(tmp_path, "m.py", PYTHON + "open('prices.csv').close()")
    prices = write(tmp_path, "prices.csv", DATA)
    result = run("solve m.py m.dat -o prices.csv")
    assert (result.code, prices.read_text(encoding="utf-8")) == (2, DATA)
    assert "input file" in result.err


@needs_instances
@pytest.mark.parametrize(
    "name",
    [
        "4node/4node-16",
        "airlift/airl-first",
        "assets/assets-small",
        "lands/lands",
        "lands_3stage/lands-dep",
        "pgp2/pgp2",
        "stormg2/stormg2-8",
    ],
)
def test_smps_instances_reach_their_optima(run, name):
    result = run("solve --json", *files(name))
    assert (result.code, result.json["objective"]) == (0, pytest.approx(optimum(name), rel=3e-6))


@needs_instances
def test_a_decomposition_file_and_a_pysp_folder_reach_their_optima(run):
    (model,) = files("scip_dec/cap41")
    result = run("solve --json", model, model.with_suffix(".dec")).json
    assert (result["subproblems"], result["objective"]) == (
        10,
        pytest.approx(optimum("scip_dec/cap41"), rel=1e-4),
    )
    result = run("solve --json", *files("pysp_farmer"), ROOT / "benchmarks" / "pysp_farmer.py").json
    assert result["objective"] == pytest.approx(optimum("pysp_farmer"))
