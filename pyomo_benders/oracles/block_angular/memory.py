"""What a solve takes in memory, and what the machine has."""

from __future__ import annotations

import math
import os
import re
from contextlib import suppress
from pathlib import Path

from pyomo_benders.errors import ModelError

# Measured peaks, in bytes. For a column of a piece while it is read, and for one that a sweep has chosen:
BYTES_PER_PIECE_COLUMN, BYTES_PER_CHOSEN_COLUMN = 250, 500
# For a column of the sample that is being solved, and of each sample that is kept:
BYTES_PER_SAMPLE_COLUMN, BYTES_PER_KEPT_SAMPLE_COLUMN = 700, 40
# For a one-row block of the subproblem that is being solved, and of each subproblem whose solutions are kept:
BYTES_PER_BLOCK, BYTES_PER_KEPT_BLOCK = 2000, 200
# For a column or a matrix entry of a subproblem that is held whole, and more while it is solved:
BYTES_HELD, BYTES_SOLVED = 120, 180
# For a column of such a subproblem's solutions, which are kept:
BYTES_PER_KEPT_COLUMN = 48


def available_memory() -> float:
    """The bytes that this process can still get, as far as the system tells; infinite if it does not."""
    found = [math.inf]
    with suppress(ValueError, OSError, AttributeError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        found += [1024 * int(size) for size in re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())]
    with suppress(OSError):  # ulimit -v
        limits, status = (Path("/proc/self", name).read_text() for name in ("limits", "status"))
        most, used = re.search(r"address space +(\d+)", limits), re.search(r"VmSize:\s*(\d+)", status)
        if most and used:
            found.append(int(most[1]) - 1024 * int(used[1]))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's limit
        with suppress(ValueError, OSError):
            found.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(found)


def require_memory(needed: float, limit: float, what: str, hint: str = "") -> None:
    """Raise a ModelError if `what` needs more bytes than the limit."""
    if needed > limit:
        raise ModelError(
            f"{what} would take about {_size(needed)} of memory, and only {_size(limit)} is available. "
            f"Use a smaller model or a larger machine, or raise memory_limit. {hint}".strip()
        )


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.1f} MB"
