"""Public instances, through the public API, against their published optima."""

import pytest

import pyomo_benders as benders
from examples import facility_location, hub_location, p_hub_median
from tests.instances import INSTANCES, files, needs_instances, optimum
from tests.support import assert_optimal, present, solve

pytestmark = needs_instances
SMALL = sorted(path.stem for path in INSTANCES.glob("orlib/cap[0-9]*.txt"))


def facility_model(name):
    capacity = name.partition("_")[2]
    return facility_location.build(facility_location.read(files(name)[0], float(capacity) if capacity else None))


@pytest.mark.parametrize("name", SMALL)
def test_facility_location(name):
    m = facility_model(name)
    assert_optimal(m, solve(m), optimum(name), rel=1e-4)


def test_a_large_facility_location():
    """One model serves both masters, since building it takes about as long as a solve."""
    m = facility_model("capa_12000")
    for mip_solver in filter(present, ["auto", "cplex_direct"]):
        for variable in m.open.values():
            variable.value = None
        assert_optimal(m, solve(m, mip_solver=mip_solver), optimum("capa_12000"), rel=1e-4)


@pytest.mark.parametrize(("nodes", "hubs"), [(10, 2), (10, 3), (10, 4), (10, 5), (20, 3)])
def test_p_hub_median(nodes, hubs):
    name = f"UMApHMP_n{nodes}_p{hubs}"
    m = p_hub_median.build(hub_location.read(files(name)[0]), hubs)
    assert_optimal(m, solve(m), optimum(name))


@pytest.mark.parametrize("name", ["4node/4node-64", "stormg2/stormg2-27", "sslp/sslp_5_25-50"])
def test_stochastic_programs(name):
    m = benders.read(*files(name))
    assert_optimal(m, solve(m), optimum(name), rel=1e-5)
