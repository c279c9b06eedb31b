"""The flag --scheduler: a Dask client for the length of one command."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_benders.errors import SolverError
from pyomo_benders.oracles.workers import INSTALL_DASK

_PATIENCE = 10  # seconds


@contextmanager
def connected(arguments: Namespace) -> Iterator[None]:
    """Put a client of the scheduler, if one is named, among the solver's options."""
    address = getattr(arguments, "scheduler", None)
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise SolverError(f"--scheduler needs Dask. {INSTALL_DASK}") from None
    try:
        client = Client(address, timeout=_PATIENCE)
    except (OSError, ValueError) as error:
        raise SolverError(f"No Dask scheduler answers at {address}: {error}. Check the address.") from None
    with client:
        arguments.config = arguments.config.updated({"client": client})
        yield
