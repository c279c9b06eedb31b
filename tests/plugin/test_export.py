import pytest

import pyomo_benders as benders
from examples import facility_location, farmer, network_design
from tests.support import whole_optimum


@pytest.mark.parametrize(
    "build",
    [
        farmer.build,
        lambda: network_design.build(7, 20, 5),
        lambda: facility_location.build(facility_location.generate(9, 20)),
    ],
)
def test_the_exported_master_has_the_same_optimum(build, tmp_path):
    m = build()
    master = benders.export_master(m, rel_gap=1e-7)
    assert list(master.x) == [variable.name for variable in benders.decompose(m).master.variables]
    assert whole_optimum(master) == pytest.approx(whole_optimum(m), rel=1e-6)
    for name in ("master.lp", "master.mps", "master.nl"):
        master.write(str(tmp_path / name), io_options={"symbolic_solver_labels": True})
        assert (tmp_path / name).stat().st_size > 0
