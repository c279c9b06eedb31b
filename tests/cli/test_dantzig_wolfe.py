import argparse

import pytest

from pyomo_benders.cli import dantzig_wolfe
from pyomo_benders.errors import DecompositionError
from pyomo_benders.formats.read import load
from tests.formats.oracles import highs_reading, minimum
from tests.formats.samples import write

LP = """max
 3 a + 2 b + 4 c + d - 5 extra + 2 n
st
 one: a + b <= 4
 two: c + 2 d + n <= 6
 steel: 2 a + b + 3 c - extra <= 10
 quota: a <= 1.5
bounds
 n <= 2.5
end
"""
DEC = "NBLOCKS\n2\nBLOCK 1\none\nBLOCK 2\ntwo\nMASTERCONSS\nsteel\nquota\n"


def configured(line):
    parser = argparse.ArgumentParser()
    dantzig_wolfe.declare(parser)
    return dantzig_wolfe.configured(parser.parse_args(line.split()))


def solved(folder, lp=LP, dec=DEC, line=""):
    write(folder, "m.lp", lp), write(folder, "m.dec", dec)
    files = [folder / "m.lp", folder / "m.dec"]
    result = dantzig_wolfe.solve(load(files), files, configured(f"--method dantzig-wolfe {line}"))
    return result.outcome, result.variables


@pytest.mark.parametrize("master", ["central", "consensus"])
def test_a_dec_file_gives_the_blocks(tmp_path, master):
    outcome, values = solved(tmp_path, line=f"--master {master}")
    program, _, columns = highs_reading(tmp_path / "m.lp")
    assert (outcome.status.name, outcome.subproblems) == ("OPTIMAL", 2)
    assert bool(outcome.admm_steps) == (master == "consensus")
    cost = program.cost @ [values[name] for name in columns]
    assert [outcome.objective, -cost] == pytest.approx([-minimum(program)] * 2, rel=2e-4)


def test_a_fractional_bound_of_an_integer_is_rounded(tmp_path):
    _, values = solved(tmp_path, LP.replace("end", "general\n n\nend"))
    assert values["n"] == 2


def test_a_variable_in_two_blocks_points_to_benders(tmp_path):
    with pytest.raises(DecompositionError, match="Variable a is shared.*constraint one.* two .*--method benders"):
        solved(tmp_path, LP.replace("two: c", "two: a + c"))


def test_its_options_need_the_method():
    with pytest.raises(ValueError, match="--master needs --method dantzig-wolfe"):
        configured("--master consensus")
    assert configured("--method dantzig_wolfe --smoothing 0.5").smoothing == 0.5


def test_the_command(run, tmp_path):
    write(tmp_path, "d.lp", LP), write(tmp_path, "d.dec", DEC)
    result = run("solve d.lp d.dec --method dantzig-wolfe --json")
    assert (result.code, result.json["subproblems"]) == (0, 2)
    assert result.json["objective"] == pytest.approx(-minimum(highs_reading("d.lp")[0]))
    refused = run("solve m.smps --method dantzig-wolfe")
    assert refused.code == 2 and "--method benders" in refused.err
