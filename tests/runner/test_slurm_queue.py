"""Every way in which SLURM can lose, hold or refuse a job, on a stand-in with a fake clock."""

import psutil
import pytest
from tools.campaigns import wait_until
from tools.slurm_stand_in import StandIn

from cwtracks.runner.executors import slurm_commands
from cwtracks.runner.executors.slurm_commands import CommandError, Commands
from cwtracks.runner.executors.slurm_queue import Attempt, Queue
from cwtracks.runner.executors.watchdog import GIVE_UP_SECONDS, REMIND_SECONDS, SchedulerWatchdog

TIMED_OUT = "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation"
LIMIT = "sbatch: error: QOSMaxSubmitJobPerUserLimit sbatch: error: Job violates accounting/QOS policy"
POLL_SECONDS = 40


class Run:
    def __init__(self, folder):
        self.folder, self.slurm, self.said, self.ends = folder, StandIn(), [], {}
        self.queue = Queue(
            self.slurm,
            SchedulerWatchdog("SLURM", self.said.append, lambda: self.slurm.now),
            parse_job_id=str,
            submitted=lambda attempt: None,
            succeeded=lambda attempt: self._end(attempt, "success"),
            failed=lambda attempt, state, cause: self._end(attempt, f"{state}: {cause}"),
        )

    def add(self, *names):
        for name in names:
            self.queue.add(Attempt(name, name, f"sbatch --comment {name}", "", self.folder / name))
        self.wait()

    def wait(self, seconds=POLL_SECONDS):
        until = self.slurm.now + seconds
        while self.slurm.now < until:
            self.queue.poll()
            while self.queue.waiting and self.queue.submit_next():
                pass
            self.slurm.now += POLL_SECONDS

    def running(self):
        return [job.comment for job in self.slurm.jobs.values() if job.state == "RUNNING" and job.listed]

    def change(self, **values):
        """The latest job."""
        vars([*self.slurm.jobs.values()][-1]).update(values)
        self.wait()

    def finish(self):
        for job in self.slurm.jobs.values():
            job.state = job.state.replace("RUNNING", "COMPLETED")
        self.wait()
        return self.ends

    def _end(self, attempt, how):
        assert attempt.job not in self.ends
        self.ends[attempt.job] = how


@pytest.fixture
def run(tmp_path):
    return Run(tmp_path)


@pytest.fixture(params=["squeue", "sacct"])
def listed(request, run):
    """Whether an ended job is still in the queue, or only in the accounts."""
    run.slurm.keeps_accounts = request.param == "sacct"
    return request.param == "squeue"


@pytest.mark.parametrize("state", ["PREEMPTED", "NODE_FAIL", "BOOT_FAIL"])
def test_a_mishap_costs_no_retry_until_it_recurs_too_often(run, listed, state):
    run.add("a")
    for _ in range(3):
        run.change(state=state, listed=listed)
        assert (run.running(), run.ends) == (["a"], {})
    assert sum("is submitted again" in line for line in run.said) == 3
    for _ in range(100):
        run.change(state=state, listed=listed)
    assert run.ends["a"].startswith(state)


@pytest.mark.parametrize("state", ["FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "DEADLINE", "SPECIAL_EXIT"])
def test_other_ends_are_failures(run, listed, state):
    run.add("a", "b")
    run.change(state=state, listed=listed)
    assert run.finish()["b"].startswith(state)
    assert (run.ends["a"], run.slurm.sbatch_calls) == ("success", 2)


def test_a_job_that_slurm_requeues_is_not_doubled(run):
    run.add("a")
    for state in ("COMPLETING", "REQUEUED", "PENDING", "CONFIGURING", "SUSPENDED", "RUNNING"):
        run.change(state=state)
    assert (run.finish(), run.slurm.sbatch_calls) == ({"a": "success"}, 1)


def test_five_minutes_without_a_controller(run):
    run.add("lasts", "ends", "cannot-start")
    run.slurm.away_until = run.slurm.now + 300
    run.add("new", "newer")
    run.slurm.jobs["2"].listed, run.slurm.jobs["3"].state = False, "FAILED"
    (run.folder / "ends").touch()
    run.wait(240)
    assert not run.ends
    assert any("SLURM does not answer squeue (error: Unable to contact" in line for line in run.said)
    run.wait(80)
    assert run.running() == ["lasts", "new", "newer", "cannot-start"]
    assert list(run.finish().values()) == ["success"] * 5
    assert "SLURM answers squeue again." in run.said


@pytest.mark.parametrize("submitted", [True, False])
def test_a_controller_that_stays_away_ends_the_run(run, submitted):
    run.slurm.away_until = 0 if submitted else 1e9
    run.add("a")
    run.slurm.away_until = 1e9
    with pytest.raises(TimeoutError, match="SLURM has not answered"):
        run.wait(GIVE_UP_SECONDS + 2 * POLL_SECONDS)
    assert len(run.said) >= GIVE_UP_SECONDS / REMIND_SECONDS
    run.queue.cancel()
    assert run.said[-1].endswith("scancel --name the-run")


@pytest.mark.parametrize("keeps_accounts", [True, False])
@pytest.mark.parametrize("change", [{"listed": False}, {"state": "REVOKED"}])
def test_a_job_that_vanishes_unfinished_is_submitted_again(run, keeps_accounts, change):
    run.slurm.keeps_accounts = keeps_accounts  # in which it would be running for ever
    run.add("a")
    run.change(**change)
    assert run.slurm.sbatch_calls == 1  # a list may lag
    run.wait(160)
    assert (run.running(), run.ends) == (["a"], {})


def test_a_number_given_twice_loses_no_job(run):
    run.add("a")
    run.slurm.jobs.clear()
    run.add("b")
    assert run.finish() == {"a": "success", "b": "success"}
    assert len(run.slurm.jobs) == 2


@pytest.mark.parametrize("gets_in", [True, False])
def test_an_sbatch_that_times_out_leaves_one_job(run, gets_in):
    run.add("a")
    run.change(state="PREEMPTED")  # so that an older job has the same comment
    run.slurm.sbatch_errors = [(TIMED_OUT, gets_in)]
    run.change(state="PREEMPTED")
    run.wait()
    assert (run.running(), len(run.slurm.jobs)) == (["a"], 3)
    assert run.finish() == {"a": "success"}


def test_a_twin_that_gets_in_late_is_cancelled(run):
    run.slurm.sbatch_errors = [(TIMED_OUT, False)]
    run.add("a")
    run.wait()
    twin = run.slurm.enter("a")
    run.wait()
    assert (run.running(), run.slurm.jobs[twin].state) == (["a"], "CANCELLED")


def test_a_busy_controller_is_asked_once_a_round(run):
    run.slurm.sbatch_errors = [("sbatch: error: Resource temporarily unavailable", False)] * 8
    run.add("a", "b", "c")
    run.wait(7 * POLL_SECONDS)
    assert (run.slurm.sbatch_calls, run.ends) == (8, {})
    run.wait()
    assert run.running() == ["a", "b", "c"]


def test_a_full_queue_is_waited_for(run):
    run.add("a")
    run.slurm.sbatch_errors = [(LIMIT, False)] * 200
    run.add("b")
    run.wait(200 * POLL_SECONDS)
    assert run.running() == ["a", "b"]
    assert "SLURM takes no more jobs" in run.said[0]


@pytest.mark.parametrize("text", ["sbatch: error: invalid partition specified: x", "Not on Sundays", LIMIT])
def test_a_refusal_fails_at_once(run, text):
    run.slurm.sbatch_errors = [(text, False)]
    run.add("a")
    assert run.ends["a"].startswith(f"refused: SLURM refused the job ({text})")


def test_a_held_job_is_named_until_it_is_released(run):
    run.add("a")
    run.change(state="PENDING", reason="JobHeldAdmin")
    run.wait(REMIND_SECONDS)
    assert sum("scontrol release 1" in line for line in run.said) == 2
    run.change(state="RUNNING")
    assert run.finish() == {"a": "success"}


def test_a_job_held_after_a_failed_launch_is_replaced(run):
    run.add("a")
    run.change(state="PENDING", reason="launch failed requeued held")
    assert [job.state for job in run.slurm.jobs.values()] == ["CANCELLED", "RUNNING"]


@pytest.mark.parametrize("reason", ["PartitionTimeLimit", "QOSMaxWallDurationPerJobLimit"])
def test_a_job_that_can_never_start_fails(run, reason):
    run.add("a")
    run.change(state="PENDING", reason=reason, partition="short,long")
    assert not run.ends
    run.change(partition="short")
    assert reason in run.ends["a"]
    assert run.slurm.jobs["1"].state == "CANCELLED"


def test_a_long_wait_is_never_silent(run):
    run.add("a", "b")
    run.change(state="PENDING", reason="Priority")
    run.slurm.jobs["1"].state = "UNHEARD_OF"
    run.wait(2 * REMIND_SECONDS)
    assert run.said == [
        f"No job has ended for {minutes} minutes. SLURM has 1 unheard_of, 1 pending (Priority)." for minutes in (10, 20)
    ]


def test_cancelling_reaches_a_job_in_doubt(run):
    run.add("a")
    run.slurm.sbatch_errors = [(TIMED_OUT, True)]
    run.add("b")
    run.queue.cancel()
    assert [job.state for job in run.slurm.jobs.values()] == ["CANCELLED"] * 2


def test_a_command_that_hangs_is_killed_with_its_children(tmp_path, monkeypatch):
    monkeypatch.setattr(slurm_commands, "COMMAND_SECONDS", 1)
    with pytest.raises(CommandError, match="sleep timed out"):
        Commands("the-run").run(f"sleep 1000 & echo $! > {tmp_path / 'child'}; wait")

    def has_ended():
        try:
            return psutil.Process(int((tmp_path / "child").read_text())).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended)


def test_a_command_gets_its_script_and_none_of_the_users_filters(monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    assert Commands("the-run").run('cat; echo "$SQUEUE_PARTITION"', "script") == "script\n"
