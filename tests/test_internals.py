"""Only `internals.py` touches the private fields of Pyomo's objects."""

import ast
from pathlib import Path

import pyomo.environ as pyo
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.opt import Solution, SolverResults

import pyomo_benders
from pyomo_benders.internals import set_values

PACKAGE = Path(pyomo_benders.__file__).parent


def private_names():
    """Those of a sample of Pyomo's components, expressions and results."""
    m = pyo.ConcreteModel()
    m.s, m.b, m.dual = pyo.Set(initialize=[1]), pyo.Block([1]), pyo.Suffix()
    m.x, m.p = pyo.Var(m.s), pyo.Param(m.s, initialize=1, mutable=True)
    m.e, m.total = pyo.Expression(m.s, initialize=m.p[1] * m.x[1] + 1), pyo.Objective(expr=m.x[1] ** 2)
    m.c = pyo.Constraint(m.s, rule=lambda m, i: m.e[i] <= 1)
    sample = [m, *m.component_objects(), *m.component_data_objects(), m.e[1].expr, m.total.expr, m.c[1].expr]
    names = {name for own in sample for name in dir(own)}
    names |= {name for own in (ModelSolution(), Solution(), SolverResults()) for name in vars(own)}
    return {name for name in names if name.startswith("_") and not name.endswith("__")} | {"_args_", "_smap"}


def private_uses(path, names):
    """Attributes of other objects than `self`, names for `getattr` and its like, and imports."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Attribute) and node.attr in names and ast.unparse(node.value) != "self":
            yield node.attr
        elif isinstance(node, ast.Constant) and node.value in names:
            yield node.value
        elif isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "pyomo":
            yield from (name for name in [*node.module.split("."), *(own.name for own in node.names)] if name[0] == "_")


def test_private_fields_of_pyomo_are_used_in_one_module():
    names = private_names()
    uses = {str(path.relative_to(PACKAGE)): set(private_uses(path, names)) for path in PACKAGE.rglob("*.py")}
    assert {"_lb", "_stale", "_decl_order"} <= uses.pop("internals.py")
    assert {path: used for path, used in uses.items() if used} == {}


def test_values_that_are_set_together_are_not_stale():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(range(4))
    set_values([m.x, m.y[0], m.y[1], m.y[2]], [1.0, 2.0, 3.0, 4.0])
    assert [own.value for own in (m.x, *m.y.values())] == [1, 2, 3, 4, None]
    assert [own.stale for own in (m.x, *m.y.values())] == [False, False, False, False, True]
