"""What a run shows on standard error while it works: the progress of all ranks, and each node's warnings."""

import struct
import threading
import time
from collections.abc import Callable

from cdcmr.report.progress import UPDATE_INTERVAL_SECONDS, Progress
from cdcmr.transport.control import ControlCommunicator

SEND_INTERVAL_SECONDS = {"terminal": 0.3, "lines": 1.0}  # between two progress updates of a rank, by style
MAX_WARNINGS_SHOWN = 10
_PROGRESS_UPDATE = struct.Struct("qqq")  # phase index, bytes done, total bytes


class StatusReporter:
    """Collects the ranks' progress on rank 0.

    While a job's code runs in the rank, `exchange_progress` is called from a signal handler, which must not print. So
    it only moves the counts, and a thread draws them.

    Attributes:
        display: Prints the progress on rank 0, and this node's warnings on any rank.
        node_names: The name of each rank's node.
        node_warnings: The warnings that only this rank has detected.
    """

    def __init__(self, world: ControlCommunicator) -> None:
        """All ranks must create theirs at the same point."""
        self._world, self._mailbox = world, world.create_mailbox()
        self._send_interval: float | None = None  # None while no progress is shown
        self._is_closed = threading.Event()
        self._thread: threading.Thread | None = None
        self._phase_index = 0
        self._progress_by_rank: dict[int, tuple[int, int]] = {}
        self.track_progress(lambda: 0, 0)
        self.display = Progress("none")
        self.node_names = [f"node{rank}" for rank in range(world.size)]
        self.node_warnings: list[str] = []

    def show_progress(self, style: str) -> None:
        """Collective. Show the progress from now on, in rank 0's `style`."""
        self._send_interval = self._world.broadcast(SEND_INTERVAL_SECONDS.get(style))
        if self._send_interval and self._world.rank == 0:
            self.display = Progress(style)
            thread = threading.Thread(target=self._draw_until_closed, daemon=True)
            thread.start()
            self._thread = thread  # only now, since one that has failed to start cannot be joined

    def begin_phase(self, name: str) -> None:
        self._phase_index += 1
        self.track_progress(lambda: 0, 0)
        self.display.begin_phase(name)

    def end_phase(self, seconds: float) -> None:
        self._progress_by_rank = {}
        self.display.end_phase(seconds)

    def track_progress(self, get_done_bytes: Callable[[], float], total: int) -> None:
        """Report `get_done_bytes()` out of `total` bytes as this rank's progress in the current phase."""
        self._get_done_bytes, self._total_bytes, self._next_send_time = get_done_bytes, total, 0.0
        self._done_bytes = 0

    def exchange_progress(self) -> None:
        """Send this rank's progress if that is due, and on rank 0 receive that of the others."""
        if not self._send_interval:
            return
        if self._total_bytes and time.monotonic() > self._next_send_time:
            self._next_send_time = time.monotonic() + self._send_interval
            self._done_bytes = max(self._done_bytes, int(self._get_done_bytes()))  # it dips between a worker's calls
            self._mailbox.send(0, _PROGRESS_UPDATE.pack(self._phase_index, self._done_bytes, self._total_bytes))
        for rank, data in self._mailbox.receive_all():
            phase_index, done, total = _PROGRESS_UPDATE.unpack(data)
            if phase_index == self._phase_index:
                self._progress_by_rank[rank] = min(done, total), total

    def drain(self) -> None:
        """Collective, and a barrier. Stop the progress updates, and receive those in flight."""
        self._send_interval = None
        self._world.run(self._world.idrain(self._mailbox))

    def warn_on_node(self, message: str) -> None:
        """Print and record a warning that only this rank has detected."""
        self.node_warnings.append(f"{self.node_names[self._world.rank]}: {message}")
        if len(self.node_warnings) <= MAX_WARNINGS_SHOWN:
            self.display.print_line(f"cdcmr: warning: {self.node_warnings[-1]}")

    def close(self) -> None:
        self._is_closed.set()
        if self._thread:
            self._thread.join()
        self.display.clear()

    def _draw_until_closed(self) -> None:
        while not self._is_closed.wait(UPDATE_INTERVAL_SECONDS["terminal"]):
            if progress_by_rank := self._progress_by_rank.copy():
                fraction, rank = min((done / total, rank) for rank, (done, total) in progress_by_rank.items())
                done, total = map(sum, zip(*progress_by_rank.values(), strict=True))
                self.display.update(done, total, (self.node_names[rank], fraction))
