"""Showing on standard error how far the work has come."""

import shutil
import sys
import time

from rich.cells import cell_len, set_cell_size

from steelyard.progress import CYCLES
from steelyard.report.formatting import printable

_WIDTH = 24


def _bar(done: int, total: int) -> str:
    return f"[{'#' * (_WIDTH * done // total):-<{_WIDTH}}] {done:,}/{total:,}"


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 90 else f"{seconds / 60:.0f} min"


class ProgressBar:
    """A bar that is redrawn on a terminal, and elsewhere a line for each activity.

    It is wiped with spaces, as a Windows console prints escape codes raw.
    """

    def __init__(self) -> None:
        self._last = ""
        self._drawn = 0
        """The width of what is on the line."""
        self._cycles = ""
        """The bar of a range of cycles, which takes the place of all others."""
        self._started = 0.0

    def __call__(self, activity: str, done: int, total: int) -> None:
        if activity == CYCLES:
            self._count_cycles(done, total)
        elif not sys.stderr.isatty():
            if activity != self._last:
                print(f"{printable(activity)} ...", file=sys.stderr, flush=True)
            self._last = activity
        elif self._cycles:
            self._draw(f"{self._cycles}: {activity}")
        else:
            self._draw(f"{activity} {_bar(done, total)}" if total else activity)

    def _count_cycles(self, done: int, total: int) -> None:
        if not done:
            self._started = time.monotonic()
        self._cycles = f"{_bar(done, total)} cycles" if total > 1 and done < total else ""
        if self._cycles and done:
            left = (time.monotonic() - self._started) * (total - done) / done
            self._cycles += f", {_duration(left)} left"

    def _draw(self, text: str) -> None:
        # A line that wraps cannot be drawn over.
        line, room = printable(text), shutil.get_terminal_size().columns - 1
        self._drawn = min(max(self._drawn, cell_len(line)), room)
        print(f"\r{set_cell_size(line, self._drawn)}", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._drawn:
            print(f"\r{' ' * self._drawn}\r", end="", file=sys.stderr, flush=True)
        self._drawn = 0
