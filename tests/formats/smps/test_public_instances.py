import pyscipopt
import pytest

from pyomo_benders.errors import FormatError
from pyomo_benders.formats.smps import parse_smps, read_smps
from tests.formats.oracles import assert_sound, minimum
from tests.formats.samples import write
from tests.instances import INSTANCES, files, needs_instances, optimum

pytestmark = needs_instances


def companion(stoch, extension):
    own = stoch.with_suffix(extension)
    others = sorted(stoch.parent.glob(f"*{extension}"))
    return own if own in others else next((p for p in others if stoch.name.startswith(p.stem)), others[0])


@pytest.mark.parametrize("stoch", sorted(INSTANCES.glob("smps/*/*.sto")), ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_every_instance_is_read(stoch):
    problem = read_smps([stoch, companion(stoch, ".tim"), companion(stoch, ".cor")], sample=2).problem
    assert len(problem.subproblems) == 2
    assert_sound(problem.extensive_form())


@pytest.mark.parametrize(
    "name",
    [
        "4node/4node-8",
        "4node/4node-8@4node-base.cor",
        "4node/4node-old-16",
        "airlift/airl-first",
        "airlift/airl-second",
        "airlift/randgen",
        "assets/assets-small",
        "lands/lands",
        "lands/lands-blocks",
        "lands_3stage/lands-dep",
        "lands_3stage/lands-indep",
        "pgp2/pgp2",
        "stormg2/stormg2-8",
    ],
)
def test_extensive_forms_have_the_published_optima(name):
    assert minimum(read_smps(files(name)).problem.extensive_form()) == pytest.approx(optimum(name), rel=2e-6)


@pytest.mark.parametrize("name", ["sslp/sslp_15_45-5", "dcap/dcap233-200"])
def test_integer_recourse_relaxes_to_what_scip_reads(name, tmp_path):
    program = read_smps(files(name)).problem.extensive_form()
    scip = pyscipopt.Model()
    scip.hideOutput()
    for path in files(name):
        scip.readProblem(str(write(tmp_path, path.name, path.read_text())))
    assert scip.getNBinVars() + scip.getNIntVars() == program.integer.sum()
    scip.relax()
    scip.optimize()
    assert minimum(program.relaxed()) == pytest.approx(scip.getObjVal())


@pytest.mark.parametrize(("name", "count"), [("gbd/gbd", 646_425), ("lands_1e6/lands", 10**6)])
def test_a_million_scenarios_keep_only_their_right_hand_sides(name, count):
    scenarios = read_smps(files(name)).problem.subproblems
    assert len(scenarios) == count
    assert scenarios.probability.sum() == pytest.approx(1)
    assert scenarios.row_lower.values.shape[1] <= 5
    assert not (scenarios.cost or scenarios.matrix_entries or scenarios.technology_entries)


def test_ssn_is_refused_with_advice_to_sample():
    assert parse_smps(files("ssn/ssn")).distribution.size > 10**70
    with pytest.raises(FormatError, match=r"1\.0e70 scenarios .* --sample N"):
        read_smps(files("ssn/ssn"))
