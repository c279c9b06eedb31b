"""The suite must not count a peer as slow for a fault of its own."""

import time

import pytest
from pyomo.common import dependencies
from pyomo.common.tee import capture_output

from benchmarks.suite import timed
from benchmarks.timing import apart


def locks_and_spins(case, limit):
    def run():
        dependencies.capture_output_lock.acquire()
        while True:
            pass

    return run


def captures(case, limit):
    def run():
        with capture_output():
            return 7.0, 7.0, True

    return run


def sleeps(case, limit):
    return lambda: time.sleep(60)


def after_a_killed_run():
    return timed(locks_and_spins, None, 0.01).status, timed(captures, None, 20.0).objective


def test_a_killed_run_leaves_the_next_one_free():
    assert apart(after_a_killed_run) == ("stopped", 7.0)


def test_an_idle_run_is_not_taken_for_a_slow_one():
    with pytest.raises(SystemExit, match="sleeps worked for"):
        apart(timed, sleeps, None, 0.5)
