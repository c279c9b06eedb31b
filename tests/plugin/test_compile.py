import io
import math

import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from tests.support import assert_optimal, ended, solve, two_stage, whole_optimum


@pytest.fixture
def m():
    return two_stage(
        {"bounds": (0, 5)}, [(0, 9)] * 2, lambda x, y, z: [y + z >= 4 - x], lambda x, y, z: 2 * x + y + 3 * z
    )


def printed(m):
    text = io.StringIO()
    m.pprint(ostream=text)
    return text.getvalue()


def nan_parameter(m):
    m.p = pyo.Param(mutable=True, initialize=math.nan)
    return m.p


SPOILERS = {
    "no active objective": lambda m: m.total.deactivate(),
    r"2 active objectives \(total, other\)": lambda m: m.add_component("other", pyo.Objective(expr=m.x)),
    "Constraint bad has a nonlinear term": lambda m: m.add_component("bad", pyo.Constraint(expr=m.x * m.y[0] <= 1)),
    "Objective total has a nonlinear term": lambda m: m.total.set_value(-pyo.exp(m.x)),
    "bad: the coefficient of x is NaN": lambda m: m.add_component("bad", pyo.Constraint(expr=math.nan * m.x <= 1)),
    "bad: its constant is NaN": lambda m: m.add_component("bad", pyo.Constraint(expr=m.x <= m.y[0] + nan_parameter(m))),
    "Objective total.*NaN": lambda m: m.total.set_value(m.x + nan_parameter(m)),
    "Objective total.*infinite": lambda m: m.total.set_value(math.inf * m.x),
    r"y\[0\]": lambda m: m.y[0].setub(nan_parameter(m)),
    "x is fixed at None": lambda m: m.x.fix(),
    "x has the domain": lambda m: setattr(m.x, "domain", pyo.Set(initialize=[1, 2, 5], ctype=pyo.Set)),
}


@pytest.mark.parametrize("message", SPOILERS)
def test_bad_models_are_named_and_left_alone(m, message):
    SPOILERS[message](m)
    components = [component.name for component in m.component_objects()]
    with pytest.raises(benders.ModelError, match=message):
        solve(m)
    assert [component.name for component in m.component_objects()] == components
    assert [variable.value for variable in m.component_data_objects(pyo.Var)] == [None] * 3


def test_a_parameter_without_a_value(m):
    m.p = pyo.Param(mutable=True)
    m.bad = pyo.Constraint(expr=m.p * m.x <= 1)
    with pytest.raises(benders.ModelError, match="Constraint bad cannot be evaluated"):
        solve(m)


def test_an_abstract_model():
    with pytest.raises(benders.ModelError, match="create_instance"):
        solve(pyo.AbstractModel())


def test_solving_changes_only_values(m):
    before = printed(m)
    solve(m, load_solutions=False)
    benders.decompose(m)
    benders.export_master(m)
    assert printed(m) == before


def test_every_shape_of_linear_expression(m):
    m.p = pyo.Param(mutable=True, initialize=2)
    m.f = pyo.Var(initialize=3)
    m.f.fix()
    m.deep = pyo.Expression(range(100), rule=lambda m, k: m.deep[k - 1] + m.y[0] / 100 if k else m.x)
    m.rows.add(-(m.y[0] - m.x) * m.p <= m.f * m.y[1] + m.f**2)
    m.rows.add(pyo.inequality(m.p - 3, (m.x + m.y[1]) / m.p + 0 * m.y[0], 4))
    m.rows.add(3 * (m.x + m.x - m.f) >= -m.y[1])
    m.rows.add(m.deep[99] >= 5 - m.y[1])
    m.rows.add(m.x <= math.inf)
    m.rows.add(m.p * (m.x + 2 * m.y[1]) >= (m.y[0] + m.x) * (m.p + 1) - 9)
    m.rows.add(m.p * (m.x + m.f + m.x + 1) <= 25)
    assert_optimal(m, solve(m), whole_optimum(m))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda m: m.y[0].setlb(10),
        lambda m: m.x.setlb(6),
        lambda m: (m.x.fix(1), m.rows.add(m.x >= 2)),
        lambda m: (setattr(m.x, "domain", pyo.Integers), setattr(m.x, "bounds", (0.2, 0.8))),
    ],
)
def test_plain_contradictions_are_infeasible(m, spoil):
    spoil(m)
    assert ended(solve(m)) == "infeasible"


def test_rows_come_in_the_order_of_their_index_however_they_were_filled_in(m):
    """A checkpoint knows its model by the rows in this order."""
    m.late = pyo.Constraint([1, 2, 3])
    for k in (3, 1, 2):
        m.late[k] = m.x <= 5 + k
    assert [row.index() for row in benders.decompose(m).master.constraints] == [1, 2, 3]
