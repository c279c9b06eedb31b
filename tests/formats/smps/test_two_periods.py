import gzip
import re
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_benders.errors import FormatError, ModelError
from pyomo_benders.formats.smps import parse_smps, read_smps
from tests.formats.oracles import assert_same, assert_sound, minimum
from tests.formats.samples import CORE, NEWSVENDOR_OPTIMUM, STOCH, TIME, mutated, write, write_smps

SCENARIOS = """\
STOCH
SCENARIOS DISCRETE
 SC low 'ROOT' 0.5 NOW
    B budget 30
    buy supply -0.5 cost 2
 SC high low 0.25 LATER
    RHS demand 20
    back demand 4
 FX BND sell 7
 SC odd high 0.25 LATER
    buy cost 6
    B cost -8
 LO back 1
ENDATA
"""
EXPLICIT = """\
TIME
PERIODS EXPLICIT
 NOW
 LATER
ROWS
 cost NOW
 demand LATER
 budget NOW
 supply LATER
COLUMNS
 buy NOW
 sell LATER
 back LATER
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    return lambda sample=None, seed=0, **texts: read_smps(write_smps(tmp_path, **texts), sample, seed)


def stoch(header, *lines):
    return "\n ".join([f"STOCH\n{header}", *lines]) + "\nENDATA"


def test_independent_factors_combine_and_only_differences_are_stored(read):
    instance = read()
    scenarios = instance.problem.subproblems
    assert scenarios.probability.tolist() == [0.375, 0.125, 0.375, 0.125]
    assert (scenarios.row_upper.positions.tolist(), scenarios.cost.positions.tolist()) == ([1], [0])
    assert scenarios.row_upper.values.ravel().tolist() == [10, 10, 20, 20]
    assert scenarios.cost.values.ravel().tolist() == [-3, -6, -3, -6]
    assert not (scenarios.row_lower or scenarios.upper or scenarios.matrix_entries)
    assert (instance.column_names, instance.recourse_row_names) == (["buy"], ["supply", "demand"])
    assert minimum(instance.problem.extensive_form()) == pytest.approx(NEWSVENDOR_OPTIMUM)


def test_the_extensive_form_is_named_and_marked(read):
    table = read(stoch=SCENARIOS).extensive_form()
    assert table.column_names[:4] == ["buy", "sell@low", "back@low", "sell@high"]
    assert table.row_names[:2] == ["budget", "supply@low"]
    assert table.marks.tolist() == [0, 1, 1, 2, 2, 3, 3]


def test_scenarios_inherit_from_their_parents(read):
    problem = read(stoch=SCENARIOS).problem
    program, technology = problem.subproblems.arrays(0, 3)
    assert technology.toarray().ravel().tolist() == [-0.5, 0] * 3
    assert program.row_upper.tolist() == [0, 10, 0, 20, 0, 20]
    assert program.matrix.toarray()[[1, 3, 5], [1, 3, 5]].tolist() == [0, 4, 4]
    assert program.lower.tolist() == [0, 0, 7, 0, 7, 1]
    assert program.upper.tolist() == [np.inf, 50, 7, 50, 7, 50]
    assert problem.subproblems.name(2) == "scenario odd"


def test_the_first_stage_takes_shared_data_and_mean_costs(read):
    master = read(stoch=SCENARIOS).problem.master
    assert (master.row_upper.tolist(), master.cost.tolist(), master.offset) == ([30], [3], 2)


def test_block_outcomes_inherit_from_the_first_not_the_last(read):
    lines = [
        "BL b LATER .5",
        "B demand 1 supply 2",
        "BL b LATER .25",
        "B demand 3",
        "BL b LATER .25",
        "B supply 4",
    ]
    program, _ = read(stoch=stoch("BLOCKS DISCRETE", *lines)).problem.subproblems.arrays(0, 3)
    assert program.row_upper.tolist() == [2, 1, 2, 3, 4, 1]


@pytest.mark.parametrize(("modifier", "sides"), [("REPLACE", [2, 3]), ("ADD", [12, 13]), ("MULTIPLY", [20, 30])])
def test_modifiers_and_ranged_rows(read, modifier, sides):
    core = CORE.replace("BOUNDS", "RANGES\n R demand 5\nBOUNDS")
    text = stoch(f"INDEP DISCRETE {modifier}", "B demand 2 .5", "B demand 3 .5")
    scenarios = read(core=core, stoch=text).problem.subproblems
    assert scenarios.row_upper.values.ravel().tolist() == sides
    assert (scenarios.row_upper.values - scenarios.row_lower.values == 5).all()


def test_a_range_can_be_random(read):
    text = stoch("INDEP DISCRETE", "RANGES demand 2 .5", "RANGES demand 3 .5")
    assert read(stoch=text).problem.subproblems.row_lower.values.ravel().tolist() == [8, 7]


def test_a_maximization_is_stored_negated(read):
    core = CORE.replace("ROWS", "OBJSENSE MAX\nROWS").replace("cost      -", "cost       ")
    instance = read(core=core.replace("cost      1.0", "cost      -1."))
    assert instance.maximize
    assert_same(instance.problem.extensive_form(), read().problem.extensive_form())


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda text: re.sub(" +", "\t", text), id="tabs"),
        pytest.param(lambda text: re.sub("(?m)^ +", "", text), id="not indented"),
        pytest.param(lambda text: text.replace("sell", "s ll").replace("demand", "de and"), id="spaces"),
        pytest.param(lambda text: text.replace("20.0 ", "2.D+1").replace("sell", "BL"), id="fortran, keyword"),
        pytest.param(lambda text: EXPLICIT if text == TIME else text, id="explicit periods"),
        pytest.param(lambda text: text.replace("budget ", "cost   ") if text == TIME else text, id="objective"),
        pytest.param(lambda text: text.replace("LATER", "TWO") if text == STOCH else text, id="other period"),
    ],
)
def test_spellings_of_the_same_model(read, change):
    changed = read(core=change(CORE), time=change(TIME), stoch=change(STOCH))
    assert_same(changed.problem.extensive_form(), read().problem.extensive_form())


def test_files_come_in_any_order_or_in_a_list(tmp_path):
    (tmp_path / "M.STOCH.GZ").write_bytes(gzip.compress(STOCH.encode("utf-16")))
    paths = [write(tmp_path, "m.mps", CORE), write(tmp_path, "m.Time", TIME), tmp_path / "M.STOCH.GZ"]
    listing = write(tmp_path, "m.smps", "* the files\nm.Time\n\nM.STOCH.GZ\n.\\m.mps")
    assert {len(read_smps(order).problem.subproblems) for order in [*permutations(paths), [listing]]} == {4}
    with pytest.raises(FormatError, match="needs its stoch file"):
        read_smps(paths[:2])
    with pytest.raises(FormatError, match="second core file"):
        read_smps([*paths, paths[0]])
    with pytest.raises(FormatError, match=r"bad.smps:2:1: no such file"):
        read_smps([write(tmp_path, "bad.smps", "m.mps\nabsent.tim")])


@pytest.mark.parametrize(
    ("header", "numbers", "mean", "variance"),
    [
        ("UNIFORM", "2 LATER 8", 5, 3),
        ("NORMAL", "7 LATER 4", 7, 4),
        ("NORMAL ADD", "1 4", 11, 4),
        ("UNIFORM MULTIPLY", "0.2 0.8", 5, 3),
        ("GAMMA", "2 LATER 3", 6, 12),
        ("BETA", "1 LATER 3", 0.25, 3 / 80),
        ("LOGNORM", "0 LATER 0.25", np.exp(0.125), np.expm1(0.25) * np.exp(0.25)),
        ("DISCRETE", "0 0.9\n B demand 10 0.1", 1, 9),
    ],
)
def test_samples_have_the_moments_of_their_law(read, header, numbers, mean, variance):
    scenarios = read(40_000, stoch=stoch(f"INDEP {header}", f"B demand {numbers}")).problem.subproblems
    demand = scenarios.row_upper.values
    assert (demand.mean(), demand.var()) == pytest.approx((mean, variance), rel=0.05)
    assert scenarios.probability.sum() == pytest.approx(1)


def test_a_seed_fixes_the_sample_and_a_generator_goes_on(read, tmp_path):
    first, again, other = (read(30, seed).paths.row_upper.values.tolist() for seed in (1, 1, 2))
    assert first == again != other
    program, rng = parse_smps(write_smps(tmp_path)), np.random.default_rng(1)
    assert program.sample(30, rng).paths.row_upper.values.tolist() == first
    assert program.sample(30, rng).paths.row_upper.values.tolist() != first


def test_what_cannot_be_listed_or_held_is_refused(read):
    with pytest.raises(FormatError, match="continuous law .* --sample"):
        read(stoch=stoch("INDEP NORMAL", "B demand 7 4"))
    many = [f"{where} {k} 0.001" for where in ("B demand", "B supply", "sell cost") for k in range(1000)]
    with pytest.raises(FormatError, match="1,000,000,000 scenarios .* limit of 10,000,000; .* --sample"):
        read(stoch=stoch("INDEP DISCRETE", *many))
    for arguments in ({"sample": 0}, {"sample": 10**15}, {"sample": 1, "seed": -1}):
        with pytest.raises(ModelError, match="sample|seed"):
            read(**arguments)


def test_probabilities_count_as_written(read, caplog):
    assert read(stoch=STOCH.replace("0.75", "0.72")).paths.probability.sum() == pytest.approx(0.97)
    assert "sum to 0.97, not 1. They are used as written" in caplog.text


def test_without_random_data_the_core_is_the_one_scenario(read):
    assert minimum(read(stoch="STOCH\nENDATA").problem.extensive_form()) == pytest.approx(-20)


@pytest.mark.parametrize(
    ("part", "old", "new", "line", "message"),
    [
        ("stoch", "0.25", "-0.25", 9, "cannot be negative"),
        ("stoch", "0.25", "0.15", 6, "block 'market' sum to 0.9"),
        ("stoch", "demand    20", "demnd    20", 4, "no row in the core file named 'demnd'"),
        ("stoch", "sell      cost      2", "sel      cost      2", 10, "named 'sel'; did you mean 'sell'"),
        ("stoch", "sell      cost      2", "B demand 2", 10, "already has a distribution"),
        ("stoch", "sell      cost      2", "sell budget 2", 10, "column is of a later period"),
        ("stoch", "sell      cost      2", "B budget 2", 9, "data of period 'NOW', but is not known until"),
        ("stoch", "BND       back", "BND       sell", 8, "MULTIPLY needs a finite number"),
        ("stoch", " UP BND", " BV BND", 8, "type BV cannot be random"),
        ("stoch", "20.0", "-1e30", 4, "cannot be infinite"),
        ("stoch", "20.0           LATER", "20 000", 4, "no period in the time file named '000'"),
        ("stoch", " BL market    LATER     0.75\n", "", 6, "expected a line that starts with BL"),
        ("stoch", "INDEP         DISCRETE", "INDEP UNIFORM", 3, "UNIFORM takes the lower end"),
        ("stoch", "BLOCKS        DISCRETE", "BLOCKS MVNORMAL", 5, "MVNORMAL is not supported"),
        ("stoch", "ENDATA", "CHANCE\nENDATA", 11, "CHANCE is not supported"),
        ("stoch", STOCH, SCENARIOS.replace("odd high", "odd hihg"), 10, "no earlier scenario named 'hihg'"),
        ("stoch", STOCH, SCENARIOS.replace("odd high", "low high"), 10, "already a scenario named 'low'"),
        ("time", "sell ", "sel  ", 4, "no column in the core file named 'sel'"),
        ("time", "sell ", "buy  ", 4, "must start after 'NOW'"),
        ("time", "supply", "demand", None, "row 'supply' of period 'NOW' holds column 'sell'"),
        ("time", "    sell", "*", 5, "expected at least two"),
        ("time", TIME, EXPLICIT.replace(" back LATER\n", ""), None, "'back' is in no period"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_files_are_refused_at_their_line(read, part, old, new, line, message):
    with pytest.raises(FormatError, match=message) as caught:
        read(**{part: {"stoch": STOCH, "time": TIME}[part].replace(old, new)})
    assert caught.value.line == line


CONTINUOUS = stoch("INDEP GAMMA ADD", "B demand 1 LATER 2", "UP BND back 2 3", "sell cost 1 LATER 1")
PARTS = [("core", CORE), ("time", TIME), ("time", EXPLICIT)]
PARTS += [("stoch", text) for text in (STOCH, SCENARIOS, CONTINUOUS)]


@pytest.mark.parametrize(("part", "text"), PARTS, ids=range(len(PARTS)))
@settings(derandomize=True, deadline=None, max_examples=80)
@given(data=st.data(), sample=st.sampled_from([None, 3]))
def test_damaged_files_give_a_program_or_our_error(tmp_path_factory, part, text, data, sample):
    paths = write_smps(tmp_path_factory.getbasetemp(), **{part: data.draw(mutated(text))})
    try:
        assert_sound(read_smps(paths, sample).extensive_form().program)
    except FormatError as error:
        assert error.path in paths
