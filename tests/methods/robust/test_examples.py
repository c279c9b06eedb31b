"""The examples, at sizes that can be enumerated."""

import pyomo.environ as pyo
import pytest

import pyomo_benders as benders
from benchmarks.robust import extensive
from examples import disaster_relief, failing_network, power_flow
from tests.methods.robust.models import assert_solved, l1, objective_of
from tests.support import whole_optimum


def test_disaster_relief():
    region = disaster_relief.generate(towns=7, sites=2, landfalls=1, seed=3)
    support = disaster_relief.storms(region, intensities=3)
    samples = disaster_relief.history(support, 3)
    (m, recourse), rest = disaster_relief.build(region), (samples, support, 0.05, region.distance)

    results = benders.distributionally_robust(m, recourse, *rest, rel_gap=1e-6)
    expected = whole_optimum(extensive(*disaster_relief.build(region), *rest))
    assert objective_of(results) == pytest.approx(expected, rel=1e-5)
    assert results.solver.scenarios_built < len(support)


def test_failing_network():
    network = failing_network.generate(nodes=5, commodities=2, neighbours=1)
    rest = failing_network.failures(network, 3, chance=0.1), benders.ZeroOne(5), 0.1
    m, recourse = failing_network.build(network)
    results = benders.distributionally_robust(m, recourse, *rest)
    assert_solved(
        m, recourse, rest[0], 0.1, results, whole_optimum(extensive(*failing_network.build(network), *rest, l1))
    )


def test_the_plot_has_saa_beside_the_radii(tmp_path):
    pytest.importorskip("matplotlib")
    network = failing_network.generate(nodes=5, commodities=2, neighbours=1)
    figure = failing_network.plot(network, tmp_path / "plot.png", radii=[0.1], trials=50)
    m, recourse = failing_network.build(network)
    seen = failing_network.failures(network, 5, seed=2)
    whole = extensive(m, recourse, seen, seen, 0, l1)
    pyo.SolverFactory("highs").solve(whole)
    whole.cost.expr = failing_network.CAPACITY * sum(network.lengths[arc] * x for arc, x in m.capacity.items())
    for part in ("copies", "moves", "paid", "price", "level"):
        whole.del_component(part)
    saa = benders.out_of_sample(m, recourse, failing_network.failures(network, 50, seed=1)).mean
    lines = {line.get_label(): line.get_ydata()[0] for line in figure.axes[0].lines}
    assert lines["SAA"] == pytest.approx(saa) != lines["distributionally robust"]
    assert (tmp_path / "plot.png").stat().st_size


def test_power_flow():
    """A list is enumerated, which needs neither the dual nor a penalty."""
    support, lines = benders.ZeroOne(3, at_most=1), dict(list(power_flow.LINES.items())[:3])

    def solved(points, **options):
        return objective_of(
            benders.distributionally_robust(*power_flow.build(lines), [(0, 0, 0)], points, 0.1, **options)
        )

    exact = solved(list(support))
    assert solved(support) == pytest.approx(exact, rel=1e-5)
    assert solved(support, method="lift_and_project", level=1) >= exact * (1 - 1e-5)
