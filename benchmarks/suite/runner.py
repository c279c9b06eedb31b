"""Run one solver on one instance in a process of its own, which is killed if it overstays."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from dataclasses import asdict, replace

from pyomo.common import dependencies

from benchmarks.suite.results import Run
from benchmarks.suite.solvers import Unsuited

# Building a model is not timed, but may take no longer than this.
_SET_UP_SECONDS = 600.0
# A solver's own clock starts after it has read the model, so it gets some time past the limit to report its gap.
_GRACE_SHARE, _GRACE_SECONDS = 0.1, 3.0
# A stopped run that used the processor for less than this share of its time was hung, or the machine was overloaded.
_BUSY_SHARE = 0.25


def measure(solver, instance, limit):
    """The peak memory is that of the whole process, with Python, the libraries and the model."""
    ours, theirs = multiprocessing.Pipe(duplex=False)
    sys.stdout.flush()
    if (process := os.fork()) == 0:
        _serve(solver, instance, limit, theirs)
    theirs.close()
    try:
        set_up, fields = _await(ours, limit)
    finally:
        os.kill(process, signal.SIGKILL)
        usage = os.wait4(process, 0)[2]
        ours.close()
    busy = usage.ru_utime + usage.ru_stime - set_up
    if fields["ending"] == "stopped" and busy < _BUSY_SHARE * limit:
        fields = {"ending": f"idle: it worked for {busy:.1f} of its {limit:g} s"}
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Run(**({"seconds": limit} | fields), limit=limit, megabytes=round(megabytes))


def _await(pipe, limit):
    """The processor time that setting up took, and the fields of the run."""
    set_up = 0.0
    try:
        if not pipe.poll(_SET_UP_SECONDS):
            return set_up, {"ending": "its set-up took too long"}
        if isinstance(first := pipe.recv(), dict):
            return set_up, first
        set_up = first
        in_time = pipe.poll((1 + _GRACE_SHARE) * limit + min(limit, _GRACE_SECONDS))
        return set_up, pipe.recv() if in_time else {"ending": "stopped"}
    except EOFError:
        return set_up, {"ending": "its process died"}


def _serve(solver, instance, limit, pipe):
    """Never returns, since it runs in a copy of the command's process."""
    try:
        # Pyomo shares this lock between forks, and a run that was killed may have died holding it.
        dependencies.capture_output_lock = threading.Lock()
        call = solver(instance, limit)
        pipe.send(time.process_time())
        start = time.perf_counter()
        answer = call()
        seconds = time.perf_counter() - start
        if answer.ending == "stopped" or (answer.ending == "optimal" and seconds > limit):
            answer, seconds = replace(answer, ending="stopped"), limit
        pipe.send(asdict(answer) | {"seconds": seconds})
    except Unsuited as reason:
        pipe.send({"ending": "unsuited", "reason": str(reason)})
    except Exception as error:
        traceback.print_exc()
        pipe.send({"ending": f"{type(error).__name__}: {error}"})
    finally:
        os._exit(0)
