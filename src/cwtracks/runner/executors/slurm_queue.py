"""Sees each job through SLURM to an end, whatever becomes of the controller or the node."""

import re
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cwtracks.runner.executors.slurm_commands import CommandError, Commands, Listed
from cwtracks.runner.executors.vigil import MISSING_SECONDS, SchedulerWatchdog

# Ends that are no fault of the job: how often it is submitted again before one counts as a failure, and in words.
MISHAPS = {
    "PREEMPTED": (50, "was pre-empted"),
    "NODE_FAIL": (3, "lost its node"),
    "BOOT_FAIL": (3, "had a node that did not boot"),
    "unlaunched": (3, "could not be launched"),
    "missing": (3, "vanished from the queue"),
    "cut off": (3, "failed while the controller was away"),
}
# With the cause, where the job's log cannot give a better one.
FAILURES = {
    "FAILED": "",
    "CANCELLED": "",
    "SPECIAL_EXIT": "",
    "TIMEOUT": "The job ran out of time. Run again, or raise its `runtime` with --set-resources.",
    "OUT_OF_MEMORY": "The job ran out of memory. Raise its `mem_mb` with --set-resources.",
    "DEADLINE": "The job could not end before its SLURM deadline. Move the deadline, and run again.",
}
OVER = {"COMPLETED", "COMPLETING", "REVOKED", *MISHAPS, *FAILURES} - {"SPECIAL_EXIT"}  # nothing left to cancel
# In sbatch's errors.
BUSY = re.compile(
    r"unable to contact|timed out|temporar|try again|zero bytes|connect(ion)? (failure|refused|reset)|standby mode"
    r"|(send|receive) failure|transport endpoint|authentication error|unexpected message|rate limit",
    re.IGNORECASE,
)
FULL = re.compile(r"MaxSubmit|GrpSubmit")
# In the reasons for which a job is pending.
UNLAUNCHED = re.compile(r"requeued.held|JobHoldMaxRequeue")
HELD = re.compile(r"held|hold", re.IGNORECASE)
HOPELESS = re.compile(r"PartitionTimeLimit|Max\w+PerJob|DependencyNeverSatisfied")


@dataclass
class Ticket:
    """One attempt of Snakemake's at a job, which may take several SLURM jobs."""

    job: Any
    label: str  # the SLURM job's comment
    command: str
    script: str  # sbatch's standard input
    receipt: Path  # the job makes it as its last step
    cluster: str = ""
    number: str = ""
    in_doubt: bool = False  # sbatch failed, but may have submitted it
    saw_outage: bool = False
    missing_since: float | None = None
    mishaps: Counter[str] = field(default_factory=Counter)


@dataclass
class Queue:
    """`add` may be called from any thread, and the rest from one."""

    commands: Commands
    vigil: SchedulerWatchdog
    read_number: Callable[[str], str]  # from what sbatch prints
    submitted: Callable[[Ticket], None]
    succeeded: Callable[[Ticket], None]
    failed: Callable[[Ticket, str, str], None]  # with SLURM's word for it, and the cause if that is known
    waiting: deque[Ticket] = field(default_factory=deque)
    active: dict[tuple[str, str], Ticket] = field(default_factory=dict)  # by cluster and number
    known: set[tuple[str, str]] = field(default_factory=set)  # every job that was ever active

    def add(self, ticket: Ticket) -> None:
        self.waiting.append(ticket)

    def submit_next(self) -> bool:
        """False if SLURM takes no job just now."""
        ticket = self.waiting[0]
        if ticket.in_doubt:
            listed = self._list(ticket.cluster)
            if listed is None:
                return False
            for number, row in listed.items():
                if row.comment == ticket.label and (ticket.cluster, number) not in self.known:
                    self._enter(number)
                    return True
        try:
            printed = self.commands.run(ticket.command, ticket.script)
        except CommandError as error:
            return self._turned_away(ticket, str(error))
        if named := re.search(r"^\d+;(\S+)$", printed, re.MULTILINE):
            ticket.cluster = named[1]
        self._enter(self.read_number(printed))
        return True

    def poll(self) -> None:
        states: Counter[str] = Counter()
        for cluster in {cluster for cluster, _ in self.active}:
            listed = self._list(cluster)
            if listed is None:
                states["of unknown state"] += sum(where == cluster for where, _ in self.active)
                continue
            tickets = [ticket for (where, _), ticket in self.active.items() if where == cluster]
            # SLURM forgets a job some minutes after its end, and a revoked one has left for another cluster.
            gone = [t.number for t in tickets if t.number not in listed or listed[t.number].state == "REVOKED"]
            accounts = self.commands.sacct(cluster, gone) if gone else {}
            for ticket in tickets:
                row = self._trace(ticket, accounts) if ticket.number in gone else listed[ticket.number]
                if ticket.number not in gone:
                    ticket.missing_since = None
                if not self._settle(ticket, row):
                    states[row.state.lower() + (f" ({row.reason})" if row.state == "PENDING" else "")] += 1
            # Jobs given up above, and twins from a submission that got through late.
            strays = [n for n, row in listed.items() if row.state not in OVER and (cluster, n) not in self.active]
            if strays:
                with suppress(CommandError):  # the next poll finds them again
                    self.commands.scancel(cluster, strays)
        if states:
            self.vigil.break_silence(", ".join(f"{count} {state}" for state, count in states.most_common()))

    def cancel(self) -> None:
        tickets = [*self.active.values(), *(ticket for ticket in self.waiting if ticket.in_doubt)]
        for cluster in {ticket.cluster for ticket in tickets}:
            numbers = [number for where, number in self.active if where == cluster]
            try:
                self.commands.scancel(cluster, [] if any(ticket.in_doubt for ticket in tickets) else numbers)
            except CommandError as error:
                self.vigil.say(
                    f"The run's jobs cannot be cancelled ({error}). Before you run again, type: "
                    f"scancel --name {self.commands.name}"
                )
        self.active.clear()
        self.waiting.clear()

    def _list(self, cluster: str) -> dict[str, Listed] | None:
        request = f"squeue on {cluster}" if cluster else "squeue"
        try:
            listed = self.commands.squeue(cluster)
        except CommandError as error:
            self._note_outage(request, error)
            return None
        self.vigil.answered(request)
        return listed

    def _note_outage(self, request: str, error: object) -> None:
        for ticket in self.active.values():
            ticket.saw_outage = True
        if not self.commands.interrupt.is_set():
            self.vigil.unanswered(request, error)

    def _enter(self, number: str) -> None:
        self.vigil.answered("sbatch")
        if not self.active:
            self.vigil.note_news()
        ticket = self.waiting.popleft()
        ticket.number, ticket.in_doubt, ticket.saw_outage, ticket.missing_since = number, False, False, None
        key = ticket.cluster, number
        if key in self.active:  # a controller that has lost its state counts from the start again
            self._settle(self.active[key], Listed("missing"))
        self.active[key] = ticket
        self.known.add(key)
        self.submitted(ticket)

    def _turned_away(self, ticket: Ticket, error: str) -> bool:
        if FULL.search(error) and self.active:
            self.vigil.answered("sbatch")
            self.vigil.remind("full", f"SLURM takes no more jobs until some have ended ({error}).")
            return False
        # The user's other jobs may fill the queue, but a limit that lets no job in means a wrong account.
        passing = BUSY.search(error) or (FULL.search(error) and self.known)
        # BarycentricStates word their errors as they like, but a controller that is away fails squeue too.
        if passing or (_is_vague(error) and self._list(ticket.cluster) is None):
            ticket.in_doubt = True
            self._note_outage("sbatch", error)
            return False
        self.vigil.answered("sbatch")
        remedy = "Correct the account, partition or resources in the profile."
        self.failed(self.waiting.popleft(), "refused", f"SLURM refused the job ({error}). {remedy}")
        return True

    def _trace(self, ticket: Ticket, accounts: dict[str, str]) -> Listed:
        """What became of a job that the queue does not list."""
        if ticket.receipt.exists():
            return Listed("COMPLETED")
        if (state := accounts.get(ticket.number)) in ("COMPLETED", *MISHAPS, *FAILURES):
            return Listed(str(state))
        if ticket.missing_since is None:
            ticket.missing_since = self.vigil.clock()
        return Listed("missing" if self.vigil.clock() - ticket.missing_since >= MISSING_SECONDS else "unlisted")

    def _settle(self, ticket: Ticket, row: Listed) -> bool:
        """Act on the job's state. False if the job goes on."""
        state, name = row.state, f"SLURM job {ticket.number} ({ticket.label})"
        queued = state in ("PENDING", "REQUEUE_HOLD", "RESV_DEL_HOLD")
        if queued and UNLAUNCHED.search(row.reason):
            state = "unlaunched"
        elif state == "FAILED" and ticket.saw_outage:  # a job needs the controller to start its step
            state = "cut off"
        # With several partitions, the reason may hold for only one of them.
        hopeless = queued and HOPELESS.search(row.reason) and "," not in row.partition
        if not (hopeless or state in ("COMPLETED", *MISHAPS, *FAILURES)):
            if queued and HELD.search(f"{state} {row.reason}"):
                release = f"The run waits for `scontrol release {ticket.number}` or `scancel {ticket.number}`."
                self.vigil.remind(name, f"{name} is held ({row.reason}). {release}")
            return False
        del self.active[ticket.cluster, ticket.number]
        self.vigil.note_news()
        if state == "COMPLETED" or ticket.receipt.exists():
            self.succeeded(ticket)
        elif hopeless:
            remedy = "Choose another partition, or ask for less: search.job_minutes sets the length of search jobs."
            self.failed(ticket, state, f"SLURM would never start the job ({row.reason}). {remedy}")
        elif state in FAILURES:
            self.failed(ticket, state, FAILURES[state])
        else:
            self._resubmit(ticket, name, state)
        return True

    def _resubmit(self, ticket: Ticket, name: str, mishap: str) -> None:
        most, words = MISHAPS[mishap]
        ticket.mishaps[mishap] += 1
        if ticket.mishaps[mishap] <= most:
            self.vigil.say(f"{name} {words}, and is submitted again.")
            self.add(ticket)
        else:
            cause = f"The job {words} {most + 1} times. Run again, or choose another partition."
            self.failed(ticket, mishap, "" if mishap == "cut off" else cause)


def _is_vague(error: str) -> bool:
    """Not plainly the request's fault. A wrong cluster's name, say, fails squeue as well, and for good."""
    return not re.search(r"invalid|unrecognized|not found|no cluster", error, re.IGNORECASE)
