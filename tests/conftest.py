import gc
import multiprocessing
import os

import pyomo.environ as pyo
import pytest
from hypothesis import HealthCheck, settings

# The same examples on every run. PYOMO_BENDERS_EXAMPLES=2000 draws that many, afresh.
_EXAMPLES = os.environ.get("PYOMO_BENDERS_EXAMPLES")
settings.register_profile(
    "seeded",
    derandomize=not _EXAMPLES,
    max_examples=int(_EXAMPLES or 24),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Tests solve models whole with "highs". Before Pyomo 6.9.2 it has another name.
if "highs" not in pyo.SolverFactory:
    pyo.SolverFactory.register("highs", "HiGHS")(pyo.SolverFactory.get_class("appsi_highs"))


def pytest_make_parametrize_id(val, argname):
    # Parallel workers must collect the same names, and bytes can hold the time, as a gzip header does.
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "client" in item.fixturenames and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("cluster"))


def pytest_collection_finish():
    gc.freeze()  # or every full collection goes through all the libraries and tests again


@pytest.fixture(scope="module")
def client():
    """Of a cluster of two worker processes on this machine."""
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    # Importing the package takes seconds, which workers forked from one server spend only once.
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver" if forks else "spawn"}):
        context = distributed.utils.get_mp_context()  # its first call sets a list of its own
        if forks:
            context.set_forkserver_preload(["distributed", "pyomo.environ", "pyomo_benders", "pytest"])
        cluster = distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        )
        with cluster, distributed.Client(cluster, set_as_default=False) as client:
            yield client


@pytest.fixture(autouse=True)
def no_second_process(monkeypatch):
    """Which of two processes finishes first depends on the machine. The tests of that race start it themselves."""
    monkeypatch.setattr("pyomo_benders.search.hand_over._BEFORE_PROCESS", float("inf"))
