import numpy as np
import pytest
from hypothesis import given, settings

from pyomo_benders.errors import FormatError
from pyomo_benders.formats.smps import read_smps
from tests.formats.oracles import assert_sound, minimum
from tests.formats.samples import mutated, write_smps

# Stock bought in periods 1, 2 and 3, at 2, 1 and 3, must cover the demand of period 3.
CORE = """\
NAME
ROWS
 N cost
 L room
 G need
COLUMNS
 x1 cost 2 need 1
 x2 cost 1 room 1
 x2 need 1
 x3 cost 3 need 1
RHS
 RHS room 100
ENDATA
"""
TIME = "TIME\nPERIODS\n x1 cost T1\n x2 room T2\n x3 need T3\nENDATA"
TREE = """\
STOCH
SCENARIOS
 SC a ROOT 0.25 T2
  RHS need 10
 SC c ROOT 0.5 T2
  RHS need 4
 SC b a 0.25 T3
  RHS need 20
ENDATA
"""
INDEPENDENT = """\
STOCH
INDEP DISCRETE
 RHS need 10 T3 0.5
 RHS need 20 T3 0.5
 x2 cost 1 T2 0.5
 x2 cost 1.2 T2 0.5
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    return lambda stoch, sample=None: read_smps(write_smps(tmp_path, CORE, TIME, stoch), sample)


def test_later_stages_join_their_second_stage_node(read):
    instance = read(TREE)
    table = instance.extensive_form()
    assert table.column_names == ["x1", "x2@a", "x3@a", "x3@b", "x2@c", "x3@c"]
    assert table.row_names == ["room@a", "need@a", "need@b", "room@c", "need@c"]
    assert table.marks.tolist() == [0, 1, 1, 1, 2, 2]
    assert table.program.cost.tolist() == [2, 0.5, 0.75, 0.75, 0.5, 1.5]
    assert instance.problem.subproblems.name(1) == "scenario c"
    # Node a buys 20 before it learns the demand; node c buys 4.
    assert minimum(table.program) == pytest.approx(0.5 * 20 + 0.5 * 4)


@pytest.mark.parametrize(("period", "nodes", "optimum"), [("T3", 2, 1.1 * 20), ("T2", 4, 1.1 * 15)])
def test_data_is_known_from_the_period_that_its_line_names(read, period, nodes, optimum):
    problem = read(INDEPENDENT.replace("T3", period)).problem
    assert len(problem.subproblems) == nodes
    assert minimum(problem.extensive_form()) == pytest.approx(optimum)


def test_a_sample_branches_in_each_period_and_so_foresees_nothing(read):
    instance = read(INDEPENDENT.replace("1.2", "1"), sample=30)
    assert (len(instance.problem.subproblems), len(instance.paths)) == (30, 900)
    assert np.diff(instance.problem.subproblems.column_start).tolist() == [31] * 30
    assert minimum(instance.problem.extensive_form()) == pytest.approx(20)


def test_a_sample_of_a_tree_keeps_whole_subtrees(read):
    instance = read(TREE, sample=50)
    share_of_a = np.mean(np.diff(instance.problem.subproblems.column_start) == 3)
    assert 0.3 < share_of_a < 0.7
    assert minimum(instance.problem.extensive_form()) == pytest.approx(4 + 16 * share_of_a)


@pytest.mark.parametrize(
    ("stoch", "line", "message"),
    [
        (TREE.replace("need 20", "room 20"), 7, "data of period 'T2', but is not known until period 'T3'"),
        (INDEPENDENT.replace("need", "room"), 4, "data of period 'T2', but is not known until period 'T3'"),
        (TREE.replace("T3", "T4"), 7, "no period in the time file named 'T4'"),
    ],
    ids=["tree", "independent", "unknown"],
)
def test_data_must_be_known_by_its_period(read, stoch, line, message):
    with pytest.raises(FormatError, match=message) as caught:
        read(stoch)
    assert caught.value.line == line


@settings(derandomize=True, deadline=None, max_examples=120)
@given(stoch=mutated(TREE) | mutated(INDEPENDENT))
def test_damaged_files_give_a_program_or_our_error(tmp_path_factory, stoch):
    paths = write_smps(tmp_path_factory.getbasetemp(), CORE, TIME, stoch)
    try:
        for sample in (None, 2):
            assert_sound(read_smps(paths, sample).extensive_form().program)
    except FormatError as error:
        assert error.path in paths
