"""The cores at hand, and keeping BLAS on one of them during a solve."""

import os
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> Any:
    """A context. The products here are small, and BLAS's idle threads spin on the cores that subproblems need."""
    return _controller().limit(limits=1, user_api="blas")


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
