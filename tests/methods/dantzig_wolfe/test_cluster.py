"""On a real cluster of two worker processes. Functions for the workers are local, so that they go by value."""

import dataclasses
import os
import traceback

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_benders as benders
from examples import cutting_stock, linked_blocks
from pyomo_benders.methods.dantzig_wolfe import solve_agents
from tests.methods.dantzig_wolfe.models import assert_near, pattern_optimum, random_orders, solve
from tests.support import assert_optimal, ended, shards, whole_optimum, worst_violation

few = settings(max_examples=settings().max_examples // 20)


@few
@given(st.integers(0, 10**6))
def test_the_synthetic_family(client, seed):
    model = linked_blocks.build(2, 8, 3, 2, seed)
    optimum = whole_optimum(model)
    assert_near(model, solve(model, master="consensus", client=client), optimum)
    assert_optimal(model, solve(model, client=client), optimum)


@few
@given(st.integers(0, 10**6))
def test_cutting_stock(client, seed):
    stock, demand = random_orders(seed, pieces=3)
    model = cutting_stock.build(stock, demand)
    results = solve(model, master="consensus", client=client)
    assert results.solver.relaxation == pytest.approx(pattern_optimum(stock, demand), rel=1e-3)
    assert worst_violation(model) == 0


def leaves(message):
    if dataclasses.is_dataclass(message):
        message = list(vars(message).values())
    if isinstance(message, dict):
        message = list(message.values())
    return [leaf for part in message for leaf in leaves(part)] if isinstance(message, list | tuple) else [message]


def test_the_coordinator_sees_only_prices_and_scalars(client, monkeypatch, tmp_path):
    blocks, shape = 2, {"variables": 12, "rows": 4, "links": 3, "seed": 0}
    run, received, sent = client.run, [], []

    def recording(function, *arguments, **keywords):
        async def awaited(reply):
            received.append(await reply)
            return received[-1]

        sent.append((keywords.get("workers"), arguments))
        reply = run(function, *arguments, **keywords)
        return awaited(reply) if client.asynchronous else received.append(reply) or reply

    def save(name, model):
        (tmp_path / str(name)).write_text(f"{os.getpid()} {pyo.value(model.total)}")

    processes = set(client.run(os.getpid).values())
    monkeypatch.setattr(client, "run", recording)
    results = solve_agents(*linked_blocks.agents(blocks, **shape), client=client, finish=save)

    # Each block was solved in a worker of its own, and the parts add up to the optimum.
    parts = [(tmp_path / str(name)).read_text().split() for name in range(blocks)]
    assert ended(results) == "optimal" and {int(process) for process, _ in parts} == processes
    optimum = whole_optimum(linked_blocks.build(blocks, **shape))
    assert sum(float(cost) for _, cost in parts) == pytest.approx(optimum, rel=2e-4)

    # One vector came from each agent for each step, with one entry for each linking row. All else is scalar.
    vectors = [leaf for leaf in leaves(received) if isinstance(leaf, np.ndarray)]
    assert {vector.shape for vector in vectors} == {(shape["links"],)}
    assert len(vectors) == blocks * (results.solver.admm_steps + 1)
    for message in received:
        others = [leaf for leaf in leaves(message) if leaf is not None and not isinstance(leaf, np.ndarray)]
        assert len(others) <= 4 and all(isinstance(leaf, bool | int | float) for leaf in others)

    # The vectors are prices: the last are those that were agreed. No worker is sent another's.
    assert np.array(vectors[-blocks:]) == pytest.approx(np.array([[*results.solver.prices.values()]] * 2), abs=1e-2)
    steps = [(workers, arguments[2]) for workers, arguments in sent if arguments[1:2] == ("step",)]
    assert steps and all(len(workers) == len(own) == 1 for workers, own in steps)


def test_agents_go_to_their_workers_and_leave_nothing_there(client):
    agents, linking = linked_blocks.agents(2, 6, 2, 1)
    results = solve_agents(agents, linking, client=client, workers={0: 1, 1: 1}, finish=lambda *_: os.getpid())
    processes = dict(client.run(lambda dask_worker: (dask_worker.name, os.getpid())).values())
    assert results.solver.finished == {0: processes[1], 1: processes[1]}
    assert shards(client) == 0
    with pytest.raises(ValueError, match="no worker 'north' for agent 0"):
        solve_agents(agents, linking, client=client, workers={0: "north"})


def test_the_text_of_an_agents_error_stays_on_its_worker(client):
    def build():
        raise KeyError("margin " + str(6 * 7))

    with pytest.raises(benders.ModelError, match="Agent 'north' raised KeyError") as caught:
        solve_agents({"north": build}, {}, client=client)
    assert "margin" not in "".join(traceback.format_exception(caught.value))


def test_a_lost_agent_is_named(client):
    agents, linking = linked_blocks.agents(2)
    workers = client.run(lambda dask_worker: dask_worker.name)
    address = next(address for address, name in workers.items() if name == 1)

    def lose_a_worker(record):
        client.restart_workers([address])

    with pytest.raises(benders.SolverError, match="Lost agent 'south': the Dask worker"):
        named = {"north": agents[0], "south": agents[1]}
        solve_agents(named, linking, client=client, workers={"north": 0, "south": 1}, callback=lose_a_worker)
    client.wait_for_workers(2)


def test_an_agent_that_dies_while_it_works_is_named(client):
    with pytest.raises(benders.SolverError, match="Lost agent 'north'"):
        solve_agents({"north": lambda: os._exit(1)}, {}, client=client)
    client.wait_for_workers(2)
