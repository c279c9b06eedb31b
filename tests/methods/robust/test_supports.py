"""Grid, ZeroOne and lists: their points, and where a sample is found."""

import copy
import itertools
import pickle
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import pyomo_benders as benders
from pyomo_benders.methods.robust.supports import Listed, empirical


@dataclass
class Weather:
    rain: np.ndarray


def test_a_grid_is_the_product_of_its_components():
    grid = benders.Grid(site=["north", "south"], strength=np.linspace(0.1, 0.3, 3))
    assert list(grid) == [grid[k] for k in range(len(grid))] and len(grid) == 6
    for point in (grid[-2], pickle.loads(pickle.dumps(grid[-2])), copy.deepcopy(grid[-2])):
        assert (point.site, point["strength"], point[1]) == ("south", 0.2, 0.2)
    assert ("north", 0.1 + 0.2) in grid and {"strength": 0.1, "site": "south"} in grid and ("east", 0.1) not in grid
    assert list(benders.Grid([[1, 2], [3, 4]])) == list(itertools.product([1, 2], [3, 4]))
    assert all(sample in benders.Grid([1, 2]) for sample in (2, (2,), [2.0], np.array([2]), np.float32(2)))


@pytest.mark.parametrize(("n", "at_most"), [(4, None), (4, 2), (4, 0), (2, 9)])
def test_zero_one(n, at_most):
    support, cube = benders.ZeroOne(n, at_most), list(itertools.product((0, 1), repeat=n))
    expected = [xi for xi in cube if at_most is None or sum(xi) <= at_most]
    assert sorted(support) == expected == [xi for xi in cube if np.array(xi, bool) in support]
    assert support.size == len(expected)


@pytest.mark.parametrize(
    "points",
    [
        [([1, 2], [3]), ([1], [2, 3])],
        [[{"a": 1}], [{"b": 1}]],
        [{1, 2}, {1, 3}],
        [1, (1,)],
        [Weather(np.zeros(2000)), Weather(np.arange(2000) == 1000.0)],
        [SimpleNamespace(rain=np.zeros(2000)), SimpleNamespace(rain=1.0 * (np.arange(2000) == 1000))],
    ],
    ids=["nesting", "inner keys", "sets", "wrapped", "dataclasses", "objects"],
)
def test_outcomes_that_look_alike_stay_apart(points):
    scenarios, shares = empirical(copy.deepcopy([points[1], points[0], points[1], points[1]]), Listed(points))
    assert (scenarios, shares.tolist()) == ([1, 0], [0.75, 0.25])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: benders.Grid(a=[1], b=[]), "Component 'b' of the Grid is empty"),
        (lambda: benders.Grid(a=[1], monotone="b"), "monotone='b' is not a component"),
        (lambda: benders.Grid(a=[1, 3, 2], concave="a"), "rising or falling order"),
        (lambda: benders.Grid(a=["x", "y"], concave="a"), "a component of numbers"),
        (lambda: benders.Grid([1], b=[2]), "all by position or all by name"),
        (lambda: benders.ZeroOne(0), "n is 0"),
        (lambda: benders.ZeroOne(3, at_most=-1), "at_most is -1"),
    ],
)
def test_bad_supports(make, message):
    with pytest.raises((benders.ModelError, TypeError), match=message):
        make()
