"""Scripts, the order of files, and the benders suffix."""

import bz2
import gzip
import itertools
import logging
import shutil
import subprocess

import pyomo.environ as pyo
import pytest

from pyomo_benders.formats.ampl import read_ampl
from tests.formats.ampl.helpers import EXAMPLES, optimum, read, read_files

MODEL = "set I; param low {I}; var x {i in I} >= low[i]; minimize f: sum {i in I} x[i];"
DATA = "param: I: low := a 1 b 2;"


def parts(model):
    return {variable.name: part for variable, part in model.benders.items()}


def test_the_example_has_one_subproblem_for_each_scenario():
    model = read_ampl([EXAMPLES / "depots.run"])
    numbers = {"slump": 1, "usual": 2, "boom": 3}
    for variable in model.component_data_objects(pyo.Var):
        is_master = variable.parent_component() is model.Open
        assert model.benders[variable] == (0 if is_master else numbers[variable.index()[0]])


@pytest.mark.skipif(not shutil.which("glpsol"), reason="needs glpsol")
def test_the_example_has_the_optimum_that_glpsol_finds(tmp_path):
    # MathProg has no ordered sets.
    (tmp_path / "m.mod").write_text((EXAMPLES / "depots.mod").read_text().replace(" ordered", ""))
    command = ["glpsol", "-m", "m.mod", "-d", EXAMPLES / "depots.dat", "-w", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    (summary,) = [line for line in (tmp_path / "out").read_text().splitlines() if line.startswith("s ")]
    assert optimum(read_ampl(sorted(EXAMPLES.glob("depots.*")))) == pytest.approx(float(summary.split()[-1]))


def test_the_suffix_in_declarations_and_commands():
    model = read("""
        suffix benders integer >= 0, IN;
        var y binary; var x {i in 1..3} >= 0, suffix benders i; var z;
        let x[3].benders := 7; let z.benders := x[2].benders;
    """)
    assert parts(model) == {"y": 0, "x[1]": 1, "x[2]": 2, "x[3]": 7, "z": 2}


def test_a_suffix_that_is_zero_everywhere_marks_nothing():
    assert read("suffix benders IN; var x; let x.benders := 0;").component("benders") is None


@pytest.mark.parametrize("loads", ["", "model m.mod;", "reset; model m.mod; data 'd.dat';", "include m.mod\n"])
def test_files_come_in_any_order(loads):
    files = {"m.mod": MODEL, "d.dat": DATA, "s.run": loads + "let {i in I} x[i].benders := low[i]; solve;"}
    for order in itertools.permutations(files):
        assert parts(read_files(files, order)) == {"x[a]": 1, "x[b]": 2}


def test_several_models_and_data_files_in_any_order():
    files = {
        "sets.mod": "set I; param low {I};",
        "rows.mod": "var x {i in I}; let {i in I} x[i] := low[i]; param top; c {i in I}: x[i] <= top;",
        "a.dat": DATA,
        "b.dat": "param top := 9;",
    }
    for order in itertools.permutations(files):
        model = read_files(files, order)
        assert (model.x["b"].value, model.c["b"].ub) == (2, 9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
def test_files_as_people_save_them(encoding):
    text = "# coût\r\nset I;\tparam coût {I};\r\nvar x {i in I} >= coût[i];"
    data = "data;\r\nparam: I: coût := Orléans 1.5D0;\r\nend;\r\nanything"
    model = read_files({"M.MOD": text.encode(encoding), "D.Dat.gz": gzip.compress(data.encode(encoding))})
    assert model.x["Orléans"].lb == 1.5


def test_a_script_written_on_windows_finds_its_files():
    files = {"s.run": r"model Parts\M.mod; data Parts\d.DAT;", "Parts/m.mod": MODEL, "Parts/d.dat": DATA}
    assert optimum(read_files(files, ["s.run"])) == 3


@pytest.mark.parametrize(
    ("script", "value"),
    [
        ("let low['a'] := 5;", 7),
        ("let {i in I} low[i] := sum {j in I} low[j];", 6),
        ("let low['c'] := 4; let I := I union {'c'};", 7),
        ("fix x['a'] := 10;", 12),
        ("let {i in I} x[i] := 4; fix x; unfix x['b'];", 6),
        ("fix {i in I: low[i] > 1} x[i] := 2 * x[i].lb;", 5),
        ("c {i in I}: x[i] >= 10; drop c; restore c['b'];", 11),
        ("update data low; data; param low := a 3; model; param other;", 5),
        ("reset data; data; param: I: low := z 8; solve;", 8),
        ("solve; let low['a'] := 5; param gap = x['a'].rc; check gap < 0; data absent.dat;", 3),
        ("quit; nonsense", 3),
    ],
)
def test_commands(script, value):
    assert optimum(read_files({"s.run": f"{MODEL} data; {DATA} model; {script}"})) == value


def test_computed_values_follow_a_let():
    model = read("""
        param n default 2; set S = 1..n; param total = sum {i in S} i; param before;
        let before := total; let n := 4; var x >= before, <= total;
    """)
    assert model.x.bounds == (3, 10)


def test_output_is_passed_over_with_a_note(caplog, tmp_path):
    report = tmp_path / "report"
    script = f"""option solver cplex; option cplex_options 'a;b' "c";
        solve; display x > '{report}';
        for {{i in I}} {{ printf "}};" >> '{report}'; if x[i] > 0 then print i; else {{ print 0; }} }}"""
    with caplog.at_level(logging.INFO, logger="pyomo_benders"):
        read_files({"m.mod": MODEL, "d.dat": DATA, "s.run": script})
    notes = sorted(record.getMessage().split("s.run:")[1].split(" is passed")[0] for record in caplog.records)
    assert notes == ["1: 'option cplex_options'", "1: 'option solver'", "2: what follows 'solve'"]
    assert not report.exists()


def test_a_compressed_model_that_reads_like_data_is_known_by_its_name():
    model = read_files({"a.mod.bz2": bz2.compress(b"param p := 2;"), "b.mod": "var x >= p;"})
    assert model.x.lb == 2
