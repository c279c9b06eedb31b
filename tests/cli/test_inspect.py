import pytest

from tests.formats.samples import write


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (
            "m.smps",
            {"format": "SMPS", "scenarios": 4, "subproblems": 4, "recourse_variables": 8, "sample": None},
        ),
        ("m.smps --sample 3", {"scenarios": 4, "subproblems": 3, "sample": 3}),
        ("m.lp m.ann", {"sense": "maximize", "master_variables": 2, "master_integers": 2, "subproblems": 1}),
        ("m.py m.dat", {"format": "Python", "master_constraints": 0, "recourse_constraints": 1}),
    ],
)
def test_json_gives_the_sizes(run, names, expected):
    assert run(f"inspect --json {names}").json.items() >= expected.items()


def test_a_model_that_must_be_sampled_is_still_described(run, tmp_path):
    write(tmp_path, "m.sto", "STOCH\nINDEP NORMAL\n B demand 10 4\nENDATA")
    result = run("inspect m.smps")
    assert result.code == 0
    assert "a continuous distribution" in result.out and "--sample N" in result.out
    assert "Master: 1 variable" in result.out


def test_a_row_that_ties_subproblems_is_untied_or_named(run, tmp_path):
    marks = "".join(f"<anno name='{name}' value='{k}'/>" for k, name in enumerate(["open", "make", "debt"]))
    annotation = f"<CPLEXAnnotation name='cpxBendersPartition'><object type='1'>{marks}</object></CPLEXAnnotation>"
    write(tmp_path, "m.ann", annotation)
    result = run("inspect m.lp m.ann")
    assert result.code == 0 and "tied subproblems. In the master for that" in result.out
    assert run("solve m.lp m.ann").code == 0
    result = run("solve m.lp m.ann --linking refuse")
    assert result.code == 2 and "stock ties two subproblems" in result.err


FLAT = """set DAYS := 1..6; var size >= 0; var made{DAYS} >= 0; var stock{DAYS} >= 0;
minimize cost: 4 * size + sum{d in DAYS} stock[d];
s.t. fits{d in DAYS}: made[d] <= size;
s.t. flow{d in DAYS}: stock[d] = (if d > 1 then stock[d - 1]) + made[d] - d;
"""


def test_flags_split_an_ampl_model_by_a_set(run, tmp_path):
    (tmp_path / "flat.mod").write_text(FLAT)
    assert "2 constraints tied subproblems" in run("inspect flat.mod --by DAYS --groups 3").out
    split, whole = run("solve flat.mod --by DAYS --groups 3 --json").json, run("solve flat.mod --json").json
    assert (split["subproblems"], whole["subproblems"]) == (3, 0)
    assert split["objective"] == pytest.approx(whole["objective"])
    for flags, words in [
        ("flat.mod --by DAYS --linking refuse", "ties two subproblems"),
        ("flat.mod --by DAY", "Did you mean DAYS?"),
        ("flat.mod --groups 2", "Name that set with --by"),
        ("flat.mod --by DAYS --groups 0", "cannot be 0"),
        ("m.lp --by DAYS", "need a model that has sets"),
    ]:
        result = run(f"solve {flags}")
        assert result.code == 2 and words in result.err
