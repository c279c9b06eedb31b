import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

import pyomo_benders as benders
from pyomo_benders.errors import FormatError
from tests.formats.samples import PYTHON, mutated, write
from tests.instances import INSTANCES, ROOT, needs_instances, optimum

MODEL = PYTHON.replace("benders.master(model.buy)\n", "")
TREE = """\
set Stages := Now Later;
set Nodes := Root Low High;
param NodeStage := Root Now Low Later High Later;
set Children[Root] := Low High;
param ConditionalProbability := Root 1 Low 0.25 High 0.75;
set Scenarios := Quiet Busy;
param ScenarioLeafNode := Quiet Low Busy High;
set StageVariables[Now] := buy[*];
"""
# Buying 20: 3 × (0.25 × 10 + 0.75 × 20) - 20.
PROFIT = 32.5


def folder(root, tree=TREE, model=MODEL):
    for name in ("models", "scenariodata"):
        (root / name).mkdir(exist_ok=True)
    write(root / "models", "ReferenceModel.py", model)
    write(root / "scenariodata", "ScenarioStructure.dat", tree)
    write(root / "scenariodata", "Quiet.dat", "param price := 3; param demand := 10;")
    write(root / "scenariodata", "BUSY.DAT", "param price := 3; param demand := 20;")
    return root / "scenariodata"


def solved(model, solver="benders"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return pyo.value(model.objective)


@pytest.mark.parametrize("given_path", [".", "scenariodata", "scenariodata/ScenarioStructure.dat"])
def test_the_tree_and_the_reference_model_are_found(tmp_path, given_path):
    folder(tmp_path)
    model = benders.read(tmp_path / given_path)
    assert solved(model) == pytest.approx(PROFIT)
    assert model.buy["news"].value == model.scenario["Busy"].buy["news"].value == pytest.approx(20)
    assert model.scenario["Quiet"].sell.value == pytest.approx(10)


@pytest.mark.parametrize("template", ["buy", "buy[news]"])
def test_stage_variables_may_be_whole_or_single(tmp_path, template):
    assert solved(benders.read(folder(tmp_path, TREE.replace("buy[*]", template)))) == pytest.approx(PROFIT)


@pytest.mark.parametrize("parameters", ["name, nodes", "tree, name, nodes"])
def test_a_callback_takes_the_place_of_data_files(tmp_path, parameters):
    callback = f"""
def pysp_instance_creation_callback({parameters}):
    return model.create_instance({{None: {{"price": {{None: 2}}, "demand": {{None: len(nodes[-1])}}}}}})
"""
    assert solved(benders.read(folder(tmp_path, model=MODEL + callback))) == pytest.approx(2 * 3.75 - 4)


@needs_instances
@pytest.mark.parametrize("data", ["scenariodata", "nodedata"])
def test_the_farmer_has_its_optimum_in_any_solver(data):
    model = benders.read(INSTANCES / "pysp" / "farmer" / data, ROOT / "benchmarks" / "pysp_farmer.py")
    assert solved(model, "highs") == pytest.approx(optimum("pysp_farmer"))
    assert solved(model) == pytest.approx(optimum("pysp_farmer"))
    assert [acres.value for acres in model.DevotedAcreage.values()] == pytest.approx([170, 80, 250], abs=0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("buy[*]", "by[*]", r"nothing named 'by\[\*\]'"),
        ("buy[*]", "buy[nws]", r"nothing named 'buy\[nws\]'"),
        ("0.75", "0.5", "sum to 0.75"),
        ("0.25", "-0.25", "probability of 'Low'"),
        (" High 0.75", "", "ConditionalProbability has no value for 'High'"),
        ("High Later", "High Now", "one node in each stage"),
        ("Busy High", "Busy Hihg", "'Hihg' of 'Busy' is not in Nodes"),
        (":= Low High", ":= Low High Root", "one node in each stage"),
        ("Quiet", "Calm", "Calm.dat: no such file"),
        ("set Stages", "set Stage", "Structure.dat:1:5: .* did you mean 'Stages'"),
    ],
)
def test_a_bad_tree_is_refused(tmp_path, old, new, message):
    with pytest.raises(FormatError, match=message):
        benders.read(folder(tmp_path, TREE.replace(old, new)))


def test_a_missing_reference_model_is_asked_for(tmp_path):
    with pytest.raises(FormatError, match="give the .py model too"):
        benders.read(write(tmp_path, "ScenarioStructure.dat", TREE))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(tree=mutated(TREE))
def test_a_damaged_tree_gives_a_model_or_our_error(tmp_path_factory, tree):
    root = tmp_path_factory.getbasetemp() / "damaged_tree"
    root.mkdir(exist_ok=True)
    try:
        assert benders.read(folder(root, tree)).objective.active
    except FormatError as error:
        assert str(error.path).endswith(".dat")
