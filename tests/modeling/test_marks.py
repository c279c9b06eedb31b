import pickle

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_benders as benders
from tests.support import assert_optimal, solve, whole_optimum


def fill(b, k):
    b.y = pyo.Var([1, 2], bounds=(0, None))
    b.need = pyo.Constraint(expr=b.y[1] + b.y[2] + b.model().x >= 2 * k + 0.5)


def total(m):
    return 1.5 * m.x + sum(b.y[1] + 2 * b.y[2] for b in m.site.values())


def sites(kind=pyo.ConcreteModel, rule=fill):
    m = kind()
    m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.site = pyo.Block([1, 2, 3], rule=rule)
    m.total = pyo.Objective(rule=total)
    return m


def split(m):
    parts = benders.decompose(m)
    return [sorted(variable.name for variable in part.variables) for part in (parts.master, *parts.subproblems)]


def site(k):
    return [f"site[{k}].y[1]", f"site[{k}].y[2]"]


APART = [["x"], site(1), site(2), site(3)]


def by_suffix(m):
    m.benders = pyo.Suffix()
    for k in m.site:
        m.benders[m.site[k].y] = 10 * k


@pytest.mark.parametrize(
    "mark",
    [
        lambda m: None,
        lambda m: benders.master(m.x),
        lambda m: benders.subproblem(m.site),
        lambda m: benders.subproblem(m.site[1], [m.site[2], m.site[3]]),
        lambda m: benders.subproblem(m.site[:].y),
        lambda m: (benders.master(m), benders.subproblem(m.site)),
        by_suffix,
    ],
)
@pytest.mark.parametrize("copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_ways_to_say_the_same(mark, copy):
    m = sites()
    mark(m)
    m = copy(m)
    assert split(m) == APART
    assert_optimal(m, solve(m), whole_optimum(m))


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_marks_survive_copying_and_the_unmarked_is_master(copy):
    m = sites()
    benders.subproblem(m.site[2])
    assert split(copy(m)) == [[*site(1), *site(3), "x"], site(2)]
    m = sites()
    benders.master(m.x, m.site[1].y[2])
    assert split(copy(m))[0] == ["site[1].y[2]", "x"]


def test_abstract_models_and_marks_in_rules():
    def marked_fill(b, k):
        fill(b, k)
        if k == 3:
            benders.subproblem(b)

    assert split(sites(pyo.AbstractModel, marked_fill).create_instance())[1:] == [site(3)]
    abstract = sites(pyo.AbstractModel)
    benders.master(abstract.site)
    assert split(abstract.create_instance()) == [[*site(1), *site(2), *site(3)], ["x"]]


def test_nested_subproblems_join_the_outer_one():
    m = sites()
    m.site[1].inner = pyo.Block()
    m.site[1].inner.z = pyo.Var(bounds=(0, 1))
    m.site[1].tie = pyo.Constraint(expr=m.site[1].inner.z >= m.site[1].y[1])
    benders.subproblem(m.site, m.site[1].inner)
    assert split(m)[1] == ["site[1].inner.z", *site(1)]


def test_a_subproblem_splits_into_independent_parts():
    m = sites()
    m.benders = pyo.Suffix()
    m.benders[m.site] = 1
    assert split(m) == APART
    assert "3 subproblems" in str(benders.decompose(m))


def test_references():
    m = sites()
    for b in m.site.values():
        b.first_stage = pyo.Reference(m.x)
    benders.subproblem(m.site)
    assert split(m) == APART
    m = sites()
    m.group = pyo.Block()
    m.group.y = pyo.Reference(m.site[2].y)
    m.group.rows = pyo.Reference(m.site[:].need)
    benders.subproblem(m.group)
    assert split(m)[1:] == [site(2)]
    assert sum(len(part.constraints) for part in (benders.decompose(m).master, *benders.decompose(m).subproblems)) == 3


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("marked", [False, True])
def test_disjunctions(transformation, marked):
    m = sites()
    for b in m.site.values():
        b.y.setub(20)
        b.either = Disjunction(expr=[[b.y[1] == 0], [b.y[1] >= 3]])
    with pytest.raises(benders.ModelError, match="gdp.bigm"):
        solve(m)
    if marked:
        benders.subproblem(m.site)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert_optimal(m, solve(m, fallback=False), whole_optimum(m))


def test_a_tying_row_is_named_with_both_blocks():
    m = sites()
    m.shared = pyo.Constraint(expr=m.site[1].y[1] + m.site[3].y[2] <= 4)
    benders.subproblem(m.site)
    with pytest.raises(benders.DecompositionError, match=r"shared ties.*of site\[1\].*of site\[3\]"):
        pyo.SolverFactory("benders").solve(m, linking="refuse")
    assert issubclass(benders.DecompositionError, ValueError)


@pytest.mark.parametrize(
    "mark",
    [
        lambda m: (benders.master(m.site), benders.subproblem(m.site)),
        lambda m: (benders.subproblem(m.site), benders.master(m.site[2])),
        lambda m: (benders.master(m.site[2].y[1]), benders.subproblem(m.site)),
        lambda m: (by_suffix(m), benders.master(m.site[2].y)),
    ],
)
def test_marked_twice(mark):
    m = sites()
    with pytest.raises(benders.DecompositionError, match=r"site.* is marked twice"):
        mark(m)
        solve(m)


@pytest.mark.parametrize("value", [-1, 1.5, "one", float("nan")])
def test_bad_suffix_values(value):
    m = sites()
    m.benders = pyo.Suffix(datatype=None)
    m.benders[m.x] = value
    with pytest.raises(benders.DecompositionError, match=r"benders\[x\]"):
        solve(m)


def test_only_blocks_and_variables_take_marks():
    with pytest.raises(TypeError, match=r"site\[1\].need"):
        benders.master(sites().site[1].need)


def test_nothing_to_decompose(capsys):
    m = sites()
    m.x.domain = pyo.Reals
    results = solve(m, tee=True)
    assert results.solver.subproblems == 0
    assert "Nothing to decompose" in capsys.readouterr().out
    assert_optimal(m, results, whole_optimum(m))


def test_marked_blocks_without_a_master():
    m = sites()
    m.x.fix(1)
    benders.subproblem(m.site)
    results = solve(m)
    assert results.solver.subproblems == 3
    assert_optimal(m, results, whole_optimum(m))
