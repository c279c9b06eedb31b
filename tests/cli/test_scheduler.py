import sys

import pytest

from tests.formats.ampl.helpers import EXAMPLES


def test_a_cluster_gives_the_same_optimum(run, client):
    alone = run("solve --json", EXAMPLES / "depots.run")
    spread = run("solve --json", EXAMPLES / "depots.run", "--scheduler", client.scheduler.address)
    assert spread.code == 0 and "on the cluster" in spread.err
    assert spread.json["objective"] == pytest.approx(alone.json["objective"])


def test_without_dask_the_error_gives_the_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = run("solve m.lp --scheduler unused")
    assert done.code == 2 and "pip install 'dask[distributed]'" in done.err
