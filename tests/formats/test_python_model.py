import sys

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

import pyomo_benders as benders
from pyomo_benders.errors import FormatError
from tests.formats.samples import DATA, PYTHON, mutated, write

CONCRETE = "import pyomo.environ as pyo\n{}\nif __name__ == '__main__':\n    raise SystemExit\n"


def test_an_abstract_model_gets_its_data_and_keeps_its_marks(tmp_path):
    (tmp_path / "B.DAT").write_text("/* Zürich */\r\nparam demand := 10;", encoding="utf-16")
    files = write(tmp_path, "a.dat", "param price := 3;"), write(tmp_path, "m.py", PYTHON), tmp_path / "B.DAT"
    model = benders.read(*files)
    assert pyo.SolverFactory("benders").solve(model).solver.subproblems == 1
    assert pyo.value(model.profit) == pytest.approx(20)


@pytest.mark.parametrize(
    "code",
    [
        "m = pyo.ConcreteModel('it')",
        "other, model = pyo.ConcreteModel(), pyo.ConcreteModel('it')",
        "def create_model(): return pyo.ConcreteModel('it')",
        "def build_model(size): return 1\ndef build(name='it'): return pyo.ConcreteModel(name)",
        "def pyomo_create_model(options, model_options): return pyo.ConcreteModel('it')",
        "from neighbour_of_the_model import NAME\nm = pyo.ConcreteModel(NAME)",
    ],
)
def test_the_model_is_found_and_the_main_block_is_not_run(tmp_path, code):
    write(tmp_path, "neighbour_of_the_model.py", "NAME = 'it'")
    path = list(sys.path)
    assert benders.read(write(tmp_path, "m.py", CONCRETE.format(code))).name == "it"
    assert sys.path == path


@pytest.mark.parametrize(
    ("code", "data", "place", "message"),
    [
        (PYTHON.replace("Param()", "Param(", 1), DATA, "m.py:6:", "never closed|syntax"),
        (PYTHON.replace("m.price", "m.prize"), DATA, "m.py:11:", "AttributeError: .*prize"),
        (PYTHON + "raise SystemExit(3)", DATA, "m.py:13:", "SystemExit"),
        (PYTHON, "param demand := 1;", "m.py:11:", "price"),
        (PYTHON, DATA.replace("demand", "demnd"), "m.dat:3:7:", "no 'demnd'; did you mean 'demand'"),
        (PYTHON, DATA.replace("3;", "3"), "m.dat:3:14:", "found ':='; expected"),
        (PYTHON, DATA.replace("10;", "10"), "m.dat:", "end of file"),
        ("x = 1", DATA, "m.py:", "expected a Pyomo model"),
        (CONCRETE.format("a, b = pyo.ConcreteModel(), pyo.ConcreteModel()"), DATA, "m.py:", "several models"),
        (CONCRETE.format("m = pyo.ConcreteModel()"), DATA, "m.dat:", "takes no data"),
    ],
    ids=range(10),
)
def test_errors_name_their_place(tmp_path, code, data, place, message):
    with pytest.raises(FormatError, match=message) as caught:
        benders.read(write(tmp_path, "m.py", code), write(tmp_path, "m.dat", data))
    assert place in str(caught.value)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(data=mutated(DATA))
def test_damaged_data_gives_a_model_or_our_error(tmp_path_factory, data):
    paths = [write(tmp_path_factory.getbasetemp(), *file) for file in (("m.py", PYTHON), ("m.dat", data))]
    try:
        assert benders.read(*paths).is_constructed()
    except FormatError as error:
        assert error.path in paths
