"""How long a launch waits for its scheduler, and what it says meanwhile."""

import time
from collections.abc import Callable

GIVE_UP_SECONDS = 3600  # without an answer
REMIND_SECONDS = 600
MISSING_SECONDS = 120  # before an unlisted job counts as lost; lists and shared file systems lag


class SchedulerWatchdog:
    def __init__(self, scheduler: str, say: Callable[[str], None], clock: Callable[[], float] = time.monotonic) -> None:
        self.scheduler, self.say, self.clock = scheduler, say, clock
        self._failing: dict[str, float] = {}  # since when, by request
        self._said: dict[str, float] = {}
        self._last_news = clock()

    def remind(self, topic: str, message: str) -> None:
        """Say it at once, and again now and then for as long as it holds."""
        if topic not in self._said or self.clock() - self._said[topic] >= REMIND_SECONDS:
            self._said[topic] = self.clock()
            self.say(message)

    def unanswered(self, request: str, error: object) -> None:
        """Raises TimeoutError once the request has failed for too long."""
        waited = self.clock() - self._failing.setdefault(request, self.clock())
        if waited >= GIVE_UP_SECONDS:
            raise TimeoutError(f"{self.scheduler} has not answered {request} for {waited / 60:.0f} minutes ({error}).")
        left = (GIVE_UP_SECONDS - waited) / 60
        self.remind(
            request, f"{self.scheduler} does not answer {request} ({error}). Trying for {left:.0f} more minutes."
        )

    def answered(self, request: str) -> None:
        if self._failing.pop(request, None) is not None:
            del self._said[request]
            self.say(f"{self.scheduler} answers {request} again.")

    def note_news(self) -> None:
        self._last_news = self.clock()

    def break_silence(self, jobs: str) -> None:
        """`jobs` says what the launch waits for."""
        quiet = self.clock() - self._last_news
        if quiet >= REMIND_SECONDS:
            self.remind("silence", f"No job has ended for {quiet / 60:.0f} minutes. {self.scheduler} has {jobs}.")
