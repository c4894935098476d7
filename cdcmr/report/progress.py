"""Progress on standard error: a redrawn bar on a terminal, or a line every few seconds in a log."""

import shutil
import sys
import time
from contextlib import suppress

from cdcmr.utils.units import format_bytes

UPDATE_INTERVAL_SECONDS = {"terminal": 0.1, "lines": 3.0, "none": float("inf")}


class Progress:
    """Prints the progress of consecutive phases. `style` is "terminal", "lines" or "none"."""

    def __init__(self, style: str) -> None:
        self._style = style
        self._phase, self._start_time, self._last_update_time = "", 0.0, 0.0

    def begin_phase(self, phase: str) -> None:
        self._phase, self._start_time = phase, time.monotonic()
        self._last_update_time = 0.0 if self._style == "terminal" else self._start_time
        if self._style == "terminal":
            self._write(f"\r\x1b[K{phase:<8} ...")

    @property
    def is_update_due(self) -> bool:
        return time.monotonic() - self._last_update_time > UPDATE_INTERVAL_SECONDS[self._style]

    def update(
        self, done: float, total: float, slowest: tuple[str, float] | None = None, show_bytes: bool = True
    ) -> None:
        """Show that `done` of `total` units are complete, unless the last update was too recent.

        `slowest` is the name and the completed fraction of the slowest node, which determine the time estimate.
        """
        if not (self.is_update_due and total):
            return
        self._last_update_time = time.monotonic()
        fraction = min(1, done / total)
        status = f"{fraction:4.0%}" + f"  {format_bytes(min(done, total))} of {format_bytes(total)}" * show_bytes
        if 0 < (slowest_fraction := slowest[1] if slowest else fraction) < 1:
            elapsed_seconds = self._last_update_time - self._start_time
            status += f", {elapsed_seconds * (1 - slowest_fraction) / slowest_fraction:.0f} s left"
        if slowest and slowest[1] < 1:
            status += f", slowest {slowest[0]} at {slowest[1]:.0%}"
        if self._style == "terminal":
            width = shutil.get_terminal_size().columns - 1  # a line that wraps cannot be redrawn
            self._write("\r\x1b[K" + f"{self._phase:<8} [{'#' * int(12 * fraction):.<12}] {status}"[:width])
        else:
            self._write(f"{self._phase:<8} {status}\n")

    def end_phase(self, seconds: float) -> None:
        if self._style != "none":
            self.print_line(f"{self._phase:<8} done in {seconds:.2f} s")

    def print_line(self, line: str) -> None:
        self.clear()
        self._write(f"{line}\n")

    def clear(self) -> None:
        """Erase the progress bar."""
        if self._style == "terminal":
            self._write("\r\x1b[K")

    def _write(self, text: str) -> None:
        with suppress(OSError, ValueError):  # the stream is closed
            print(text, end="", file=sys.stderr, flush=True)
