"""Standard error while a command works: the log and, on a terminal, a line that shows it is alive."""

from __future__ import annotations

import ctypes
import io
import logging
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

from pyomo_benders.errors import printable
from pyomo_benders.executor import every

_TICK_SECONDS = 0.25


class Console(io.TextIOBase):
    """A stream to standard error. Inside its `with` block, so is standard output, which thus stays clean.

    `activity` is what the last line of a terminal shows.
    """

    def __init__(self, quiet: bool) -> None:
        self.quiet = quiet
        self.activity = "Reading"
        self._stream = sys.stderr
        self._start = time.perf_counter()
        self._lock = threading.RLock()
        self._shown = 0
        self._line_is_open = False
        self._stack = ExitStack()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def tee(self) -> list[Console]:
        """The value of the solver's option `tee`."""
        return [] if self.quiet else [self]

    def __enter__(self) -> Console:
        self._stack.enter_context(_output_diverted())
        self._stack.enter_context(redirect_stdout(self))
        self._stack.enter_context(self._logging())
        if self._stream.isatty() and not self.quiet:
            self._stack.enter_context(self._ticking())
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def write(self, text: str) -> int:
        """Names come from files, so characters that a terminal would act on are replaced."""
        with self._lock, suppress(BrokenPipeError):
            self._show("")
            self._stream.write("\n".join(map(printable, text.split("\n"))))
            self._stream.flush()
            self._line_is_open = not text.endswith("\n") if text else self._line_is_open
        return len(text)

    def _show(self, line: str) -> None:
        if line or self._shown:
            self._stream.write(f"\r{line:{self._shown}}\r")
            self._stream.flush()
            self._shown = len(line)

    @contextmanager
    def _ticking(self) -> Iterator[None]:
        def tick() -> None:
            with self._lock:
                if not self._line_is_open:
                    self._show(f"{self.activity} ({self.elapsed:.0f} s)"[: shutil.get_terminal_size()[0] - 1])

        try:
            with every(_TICK_SECONDS, tick):
                yield
        finally:
            self._show("")

    @contextmanager
    def _logging(self) -> Iterator[None]:
        logger, handler = logging.getLogger("pyomo_benders"), logging.StreamHandler(self)
        handler.setFormatter(_Formatter())
        level, propagate = logger.level, logger.propagate
        logger.setLevel(logging.WARNING if self.quiet else logging.INFO)
        logger.propagate = False
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)
            logger.propagate = propagate


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{'warning' if record.levelno >= logging.WARNING else 'note'}: {record.getMessage()}"


@contextmanager
def _output_diverted() -> Iterator[None]:
    """Send to standard error what solvers and other libraries write to the file descriptor itself."""
    stdout = sys.stdout
    stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
