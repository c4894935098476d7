"""The state that all stages of a run share on one rank: the spec, the communicator, timers, progress and warnings."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cdcmr.runtime.abort import AbortCoordinator
from cdcmr.runtime.status import MAX_WARNINGS_SHOWN, StatusReporter
from cdcmr.spec import Spec
from cdcmr.transport.control import ControlCommunicator
from cdcmr.utils.interpreter import get_import_seconds
from cdcmr.utils.logs import Logger

logger = Logger(__name__)


class PhaseTracker:
    """Times the phases of a run."""

    def __init__(self, abort: AbortCoordinator, style: str) -> None:
        """Collective. Rank 0's progress `style` applies to all ranks."""
        self._abort, self._world, self.status = abort, abort.world, abort.status
        self.seconds: dict[str, float] = {}  # wall-clock time of each finished phase
        self._phase_start_time = 0.0
        self.status.show_progress(style)

    @contextmanager
    def enter_phase(self, name: str, is_synchronized: bool = False) -> Iterator[None]:
        """Collective. Time the block as phase `name`. Phases end on all ranks at once, so their times add up.

        `is_synchronized` skips the closing barrier, for a block whose last collective has that effect. The time of late
        imports, such as that of a solver, is charged to the start phase.
        """
        if not self.seconds:  # later phases start at the end of their predecessor
            self._phase_start_time = time.perf_counter()
        self._abort.begin_phase(name)
        logger.debug("The %s phase begins.", name)
        import_seconds_before = get_import_seconds()
        yield
        if not is_synchronized:
            self._world.barrier()
        start_time, self._phase_start_time = self._phase_start_time, time.perf_counter()
        self.seconds[name] = self._phase_start_time - start_time
        if "start" in self.seconds:  # `distribute` and `collect` have no start phase
            import_seconds = get_import_seconds() - import_seconds_before
            self.seconds[name] -= import_seconds
            self.seconds["start"] += import_seconds
        self.status.end_phase(self.seconds[name])

    def get_elapsed_seconds(self) -> float:
        """Return the seconds since the first phase began."""
        return sum(self.seconds.values()) + time.perf_counter() - self._phase_start_time


@dataclass(frozen=True)
class Session:
    """Stages pass results as return values. They only append to the timers, counters and warnings here."""

    spec: Spec
    world: ControlCommunicator
    abort: AbortCoordinator
    phases: PhaseTracker
    # By timer, without waits for other ranks.
    local_seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    start_counters: Counter[str] = field(default_factory=Counter)  # of `setup`; on rank 0 of `sample` and `prepare` too
    warnings: list[str] = field(default_factory=list)

    @property
    def status(self) -> StatusReporter:
        return self.abort.status

    @contextmanager
    def measure_time(self, name: str) -> Iterator[None]:
        """Add the duration of the block to `local_seconds[name]`."""
        start_time = time.perf_counter()
        yield
        self.local_seconds[name] += time.perf_counter() - start_time

    def warn(self, message: str) -> None:
        """Record a warning that rank 0 detects too. Only rank 0's are printed and reported."""
        self.warnings.append(message)
        if self.world.rank == 0 and len(self.warnings) <= MAX_WARNINGS_SHOWN:
            if len(self.warnings) == MAX_WARNINGS_SHOWN:
                message += " (further warnings are only in the report)"
            self.status.display.print_line(f"cdcmr: warning: {message}")
