"""How long a launch waits for its scheduler, and which warnings it gives meanwhile."""

import time
from collections.abc import Callable

GIVE_UP_SECONDS = 3600  # The launch ends if a request goes unanswered for so long.
REMIND_SECONDS = 600  # between repeats of a warning
MISSING_SECONDS = 120  # An unlisted job counts as lost only after this, since job lists and shared file systems lag.


class SchedulerWatchdog:
    """Times a scheduler's outages and the waits between job ends, and warns the user of both."""

    def __init__(
        self, scheduler: str, warn: Callable[[str], None], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.scheduler, self.warn, self.clock = scheduler, warn, clock
        self._failing_since: dict[str, float] = {}  # when each request began to fail
        self._warned_at: dict[str, float] = {}  # when each topic was last warned of
        self._last_progress = clock()

    def remind(self, topic: str, message: str) -> None:
        """Give a warning, unless one on this topic was given within the last REMIND_SECONDS."""
        if topic not in self._warned_at or self.clock() - self._warned_at[topic] >= REMIND_SECONDS:
            self._warned_at[topic] = self.clock()
            self.warn(message)

    def unanswered(self, request: str, error: object) -> None:
        """Warn that a request has failed. Raise TimeoutError once it has been failing for GIVE_UP_SECONDS."""
        waited = self.clock() - self._failing_since.setdefault(request, self.clock())
        if waited >= GIVE_UP_SECONDS:
            raise TimeoutError(f"{self.scheduler} has not answered {request} for {waited / 60:.0f} minutes ({error}).")
        remaining = f"Trying for {(GIVE_UP_SECONDS - waited) / 60:.0f} more minutes."
        self.remind(request, f"{self.scheduler} does not answer {request} ({error}). {remaining}")

    def answered(self, request: str) -> None:
        """Record that a request has succeeded, and tell the user if that ends an outage."""
        if self._failing_since.pop(request, None) is not None:
            del self._warned_at[request]
            self.warn(f"{self.scheduler} answers {request} again.")

    def note_progress(self) -> None:
        """Restart the time that `warn_if_stalled` measures."""
        self._last_progress = self.clock()

    def warn_if_stalled(self, jobs: str) -> None:
        """Warn if no job has ended for a long time. `jobs` describes the jobs that the launch is waiting for."""
        quiet = self.clock() - self._last_progress
        if quiet >= REMIND_SECONDS:
            self.remind("silence", f"No job has ended for {quiet / 60:.0f} minutes. {self.scheduler} has {jobs}.")
