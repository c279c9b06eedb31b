"""Run a second solve in a process of its own, beside the first.

A thread would not do: HiGHS cannot be stopped while it solves the LPs of a root node, and a process can.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import keep_to_one_thread
from pyomo_benders.search.settings import Outcome

# The outcome follows these bytes, after whatever a library may have printed.
_MARK = b"\0outcome\0"
# The process yields to the first solve's threads by so much, where the system has such priorities.
_NICENESS = 10


def can_start() -> bool:
    """False inside another application, whose executable is not a Python interpreter."""
    return not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith("python")


class SecondProcess:
    """`outcome` is None until the solve has ended, and stays so if anything goes wrong with it."""

    def __init__(self, solve: Callable[[Clock], Outcome], seconds: float) -> None:
        """`solve` is pickled. Its clock ends so many seconds from now."""
        self.outcome: Outcome | None = None
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as module; module.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # It must find its packages where this process does.
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        self._thread = threading.Thread(target=self._exchange, args=(solve, time.time() + seconds), daemon=True)
        try:
            if hasattr(os, "setpriority"):
                os.setpriority(os.PRIO_PROCESS, self._process.pid, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)
            self._thread.start()
        except BaseException:
            self.close()
            raise

    def _exchange(self, solve: Callable[[Clock], Outcome], deadline: float) -> None:
        assert self._process.stdin is not None and self._process.stdout is not None
        with suppress(Exception):
            pickle.dump((solve, deadline), self._process.stdin)
            self._process.stdin.flush()
            self.outcome = pickle.loads(self._process.stdout.read().partition(_MARK)[2])

    def close(self) -> None:
        """End the process at once."""
        self._process.kill()
        if self._thread.is_alive():
            self._thread.join()
        with suppress(OSError), self._process:  # the pipe breaks if the process has not read all its input
            pass
        self._process.wait()


def serve() -> None:
    """The second process. It ends with its input, so it never outlives the first."""
    solve, deadline = pickle.load(sys.stdin.buffer)

    def end_with_input() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=end_with_input, daemon=True).start()
    keep_to_one_thread()
    outcome = replace(solve(Clock(deadline - time.time())), cuts=None, master=None, history=[])
    sys.stdout.buffer.write(_MARK + pickle.dumps(outcome))
    sys.stdout.buffer.flush()
    os._exit(0)
