"""Submit jobs to SLURM and follow each to its end, through outages of the controller and failures of nodes.

States in capitals are SLURM's. Those in lower case are our own.
"""

import re
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cwtracks.runner.executors.slurm_commands import CommandError, Commands, QueueEntry
from cwtracks.runner.executors.watchdog import MISSING_SECONDS, SchedulerWatchdog

# States that end a job through no fault of its own. Each has the number of times that the job is submitted again before
# it counts as failed, and the words for the user.
CLUSTER_FAULTS = {
    "PREEMPTED": (50, "was pre-empted"),
    "NODE_FAIL": (3, "lost its node"),
    "BOOT_FAIL": (3, "had a node that did not boot"),
    "unlaunched": (3, "could not be launched"),
    "missing": (3, "vanished from the queue"),
    "cut off": (3, "failed while the controller was away"),
}
# States in which a job has failed, each with the cause to report. Where that is empty, the job's log tells more.
FAILURES = {
    "FAILED": "",
    "CANCELLED": "",
    "SPECIAL_EXIT": "",
    "TIMEOUT": "The job ran out of time. Run again, or raise its `runtime` with --set-resources.",
    "OUT_OF_MEMORY": "The job ran out of memory. Raise its `mem_mb` with --set-resources.",
    "DEADLINE": "The job could not end before its SLURM deadline. Move the deadline, and run again.",
}
ENDED = {"COMPLETED", "COMPLETING", "REVOKED", *CLUSTER_FAULTS, *FAILURES} - {"SPECIAL_EXIT"}  # nothing left to cancel
# These two match sbatch's errors: the controller is busy or away, or the limit on queued jobs is reached.
BUSY = re.compile(
    r"unable to contact|timed out|temporar|try again|zero bytes|connect(ion)? (failure|refused|reset)|standby mode"
    r"|(send|receive) failure|transport endpoint|authentication error|unexpected message|rate limit",
    re.IGNORECASE,
)
FULL = re.compile(r"MaxSubmit|GrpSubmit")
# These three match the reason that squeue gives for a pending job.
UNLAUNCHED = re.compile(r"requeued.held|JobHoldMaxRequeue")
HELD = re.compile(r"held|hold", re.IGNORECASE)
NEVER_STARTS = re.compile(r"PartitionTimeLimit|Max\w+PerJob|DependencyNeverSatisfied")


@dataclass
class Attempt:
    """One of Snakemake's attempts at a job. It takes several SLURM jobs if it has to be submitted again."""

    job: Any
    label: str  # the SLURM job's comment
    command: str
    script: str  # sbatch's standard input
    done_file: Path  # an empty file that the job makes once it has succeeded
    cluster: str = ""
    job_id: str = ""  # SLURM's id of the latest submission
    in_doubt: bool = False  # sbatch gave an error, but may have submitted the job all the same
    saw_outage: bool = False  # the controller was away at some time since the submission
    missing_since: float | None = None  # when the job was first missing from squeue
    faults: Counter[str] = field(default_factory=Counter)  # how often each of the CLUSTER_FAULTS has struck


@dataclass
class Queue:
    """The waiting and the submitted jobs of one launch, with callbacks for their submission, success and failure.

    `add` may be called from any thread. The other methods must be called from one thread at a time.
    """

    commands: Commands
    watchdog: SchedulerWatchdog
    parse_job_id: Callable[[str], str]  # from what sbatch prints
    submitted: Callable[[Attempt], None]
    succeeded: Callable[[Attempt], None]
    failed: Callable[[Attempt, str, str], None]  # is also given the state, and the cause if that is known
    waiting: deque[Attempt] = field(default_factory=deque)  # not yet submitted
    active: dict[tuple[str, str], Attempt] = field(default_factory=dict)  # by cluster and job id
    known: set[tuple[str, str]] = field(default_factory=set)  # every job that was ever active

    def add(self, attempt: Attempt) -> None:
        self.waiting.append(attempt)

    def submit_next(self) -> bool:
        """Submit the first waiting job. Return False if SLURM takes no job just now, so that the job still waits.

        A job whose last sbatch may have got through is first looked for in the queue, so as not to run it twice.
        """
        attempt = self.waiting[0]
        if attempt.in_doubt:
            listed = self._list(attempt.cluster)
            if listed is None:
                return False
            for job_id, row in listed.items():
                if row.comment == attempt.label and (attempt.cluster, job_id) not in self.known:
                    self._activate(job_id)
                    return True
        try:
            printed = self.commands.run(attempt.command, attempt.script)
        except CommandError as error:
            return self._handle_sbatch_error(attempt, str(error))
        # If sbatch prints `ID;CLUSTER`, the job must later be looked for on that cluster.
        if named := re.search(r"^\d+;(\S+)$", printed, re.MULTILINE):
            attempt.cluster = named[1]
        self._activate(self.parse_job_id(printed))
        return True

    def poll(self) -> None:
        """Ask SLURM for the state of every active job, and act on those that have ended."""
        states: Counter[str] = Counter()  # the jobs that go on, counted for the warning of a stall
        for cluster in {cluster for cluster, _ in self.active}:
            attempts = [attempt for (where, _), attempt in self.active.items() if where == cluster]
            listed = self._list(cluster)
            if listed is None:
                states["of unknown state"] += len(attempts)
                continue
            # SLURM forgets a job some minutes after its end, and a revoked one has left for another cluster.
            gone = [x.job_id for x in attempts if x.job_id not in listed or listed[x.job_id].state == "REVOKED"]
            accounts = self.commands.sacct(cluster, gone) if gone else {}
            for attempt in attempts:
                row = self._unlisted_state(attempt, accounts) if attempt.job_id in gone else listed[attempt.job_id]
                if attempt.job_id not in gone:
                    attempt.missing_since = None
                if not self._handle_state(attempt, row):
                    states[row.state.lower() + (f" ({row.reason})" if row.state == "PENDING" else "")] += 1
            # Cancel the jobs that were given up above, and duplicates from a failed sbatch that got through late.
            strays = [n for n, row in listed.items() if row.state not in ENDED and (cluster, n) not in self.active]
            if strays:
                with suppress(CommandError):  # If this fails, the next poll finds them again.
                    self.commands.scancel(cluster, strays)
        if states:
            self.watchdog.warn_if_stalled(", ".join(f"{count} {state}" for state, count in states.most_common()))

    def cancel(self) -> None:
        """Cancel all jobs. If one may have been submitted under an unknown id, they are cancelled by their name."""
        attempts = [*self.active.values(), *(attempt for attempt in self.waiting if attempt.in_doubt)]
        for cluster in {attempt.cluster for attempt in attempts}:
            job_ids = [job_id for where, job_id in self.active if where == cluster]
            try:
                self.commands.scancel(cluster, [] if any(attempt.in_doubt for attempt in attempts) else job_ids)
            except CommandError as error:
                remedy = f"Before you run again, type: scancel --name {self.commands.name}"
                self.watchdog.warn(f"The run's jobs cannot be cancelled ({error}). {remedy}")
        self.active.clear()
        self.waiting.clear()

    def _list(self, cluster: str) -> dict[str, QueueEntry] | None:
        """Return squeue's entries by job id, or None if SLURM does not answer."""
        request = f"squeue on {cluster}" if cluster else "squeue"
        try:
            listed = self.commands.squeue(cluster)
        except CommandError as error:
            self._note_outage(request, error)
            return None
        self.watchdog.answered(request)
        return listed

    def _note_outage(self, request: str, error: object) -> None:
        """Mark all active jobs as having seen an outage, and tell the watchdog unless we interrupted the request."""
        for attempt in self.active.values():
            attempt.saw_outage = True
        if not self.commands.interrupt.is_set():
            self.watchdog.unanswered(request, error)

    def _activate(self, job_id: str) -> None:
        """Record that the first waiting job has been submitted under this id."""
        self.watchdog.answered("sbatch")
        if not self.active:
            self.watchdog.note_progress()
        attempt = self.waiting.popleft()
        # What was noted of any earlier submission no longer holds.
        attempt.job_id, attempt.in_doubt, attempt.saw_outage, attempt.missing_since = job_id, False, False, None
        key = attempt.cluster, job_id
        if key in self.active:  # A controller that has lost its state gives out old ids again.
            self._handle_state(self.active[key], QueueEntry("missing"))
        self.active[key] = attempt
        self.known.add(key)
        self.submitted(attempt)

    def _handle_sbatch_error(self, attempt: Attempt, error: str) -> bool:
        """Keep the job waiting if sbatch's error is temporary, and otherwise fail it as refused.

        Return whether the job has left the waiting list, so that the next one can be submitted.
        """
        is_full_of_our_jobs = FULL.search(error) and self.active
        if is_full_of_our_jobs:
            self.watchdog.answered("sbatch")
            self.watchdog.remind("full", f"SLURM takes no more jobs until some have ended ({error}).")
            return False
        # The user's other jobs may also fill the queue for a while, which is waited out like an outage. But if none of
        # ours was ever let in, so that `known` is empty, the account is taken to be wrong.
        is_full_of_other_jobs = FULL.search(error) and self.known
        is_temporary = BUSY.search(error) or is_full_of_other_jobs
        # Sites word their errors as they like, so squeue is tried too: it also fails if the controller is away.
        if is_temporary or (_is_vague(error) and self._list(attempt.cluster) is None):
            attempt.in_doubt = True
            self._note_outage("sbatch", error)
            return False
        self.watchdog.answered("sbatch")
        remedy = "Correct the account, partition or resources in the profile."
        self.failed(self.waiting.popleft(), "refused", f"SLURM refused the job ({error}). {remedy}")
        return True

    def _unlisted_state(self, attempt: Attempt, accounts: dict[str, str]) -> QueueEntry:
        """Return the state of a job that squeue does not list, from its `done_file` or from sacct's `accounts`.

        If neither tells, the job is "unlisted" at first, and "missing" after MISSING_SECONDS.
        """
        if attempt.done_file.exists():
            return QueueEntry("COMPLETED")
        if (state := accounts.get(attempt.job_id)) in ("COMPLETED", *CLUSTER_FAULTS, *FAILURES):
            return QueueEntry(str(state))
        if attempt.missing_since is None:
            attempt.missing_since = self.watchdog.clock()
        return QueueEntry("missing" if self.watchdog.clock() - attempt.missing_since >= MISSING_SECONDS else "unlisted")

    def _handle_state(self, attempt: Attempt, row: QueueEntry) -> bool:
        """Return False if the job goes on. Otherwise report its success or failure, or resubmit it, and return True."""
        state, name = row.state, f"SLURM job {attempt.job_id} ({attempt.label})"
        queued = state in ("PENDING", "REQUEUE_HOLD", "RESV_DEL_HOLD")
        if queued and UNLAUNCHED.search(row.reason):
            state = "unlaunched"
        elif state == "FAILED" and attempt.saw_outage:  # A job needs the controller to start its step.
            state = "cut off"
        # With several partitions, the reason may hold for only one of them.
        never_starts = queued and NEVER_STARTS.search(row.reason) and "," not in row.partition
        if not (never_starts or state in ("COMPLETED", *CLUSTER_FAULTS, *FAILURES)):
            if queued and HELD.search(f"{state} {row.reason}"):
                release = f"The run waits for `scontrol release {attempt.job_id}` or `scancel {attempt.job_id}`."
                self.watchdog.remind(name, f"{name} is held ({row.reason}). {release}")
            return False
        del self.active[attempt.cluster, attempt.job_id]
        self.watchdog.note_progress()
        if state == "COMPLETED" or attempt.done_file.exists():
            self.succeeded(attempt)
        elif never_starts:
            remedy = "Choose another partition, or ask for less: search.job_minutes sets the length of search jobs."
            self.failed(attempt, state, f"SLURM would never start the job ({row.reason}). {remedy}")
        elif state in FAILURES:
            self.failed(attempt, state, FAILURES[state])
        else:
            self._resubmit(attempt, name, state)
        return True

    def _resubmit(self, attempt: Attempt, name: str, fault: str) -> None:
        """Put the job back among the waiting ones, or fail it if this kind of fault has struck it too often."""
        most_resubmissions, words = CLUSTER_FAULTS[fault]
        attempt.faults[fault] += 1
        if attempt.faults[fault] <= most_resubmissions:
            self.watchdog.warn(f"{name} {words}, and is submitted again.")
            self.add(attempt)
        else:
            cause = f"The job {words} {most_resubmissions + 1} times. Run again, or choose another partition."
            # A job that was cut off may have failed by itself. With no cause given, its log's error is shown.
            self.failed(attempt, fault, "" if fault == "cut off" else cause)


def _is_vague(error: str) -> bool:
    """Return whether sbatch's error leaves open that the request itself was right.

    A plainly wrong request, such as one for an unknown cluster, can fail squeue too, and must not pass for an outage.
    """
    return not re.search(r"invalid|unrecognized|not found|no cluster", error, re.IGNORECASE)
