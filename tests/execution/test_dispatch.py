"""The dispatcher on its own. Journals and the ledger are real; workers and runners are played by a fake backend."""

import json
import os
from collections import Counter
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import pytest

from uqflow import StepError
from uqflow.coupling.run_config import RunConfig
from uqflow.execution import dispatch, pacing, pending
from uqflow.execution.backends.base import Backend
from uqflow.execution.dispatch import MAX_LOSSES, Dispatcher
from uqflow.execution.options import Execution
from uqflow.execution.pending import PendingBatches
from uqflow.execution.run_queue import Request
from uqflow.execution.worker.task import Answer
from uqflow.ledger.journal import Batch, BatchRun, Journal, journals
from uqflow.ledger.ledger import Ledger
from uqflow.ledger.lock import DriverLock
from uqflow.ledger.outcome import Outcome
from uqflow.monitor import Monitor

MOST_TURNS = 5000
"""A dispatcher that has not finished after this many turns of its loop never will."""


class FakeFuture(Future):
    def release(self):
        pass


@dataclass
class Task:
    """A claimed batch, with the means to write its journal as a runner on another machine would."""

    worker: str
    journal: Journal
    batch: Batch
    future: FakeFuture

    @classmethod
    def claim(cls, worker, journal):
        assert journal.claim()
        task = cls(worker, journal, Batch.from_stored(json.loads(journal.read().batch)), FakeFuture())
        task.write("runner", {"host": "elsewhere", "pid": 1, "token": "t", "time": 0})
        return task

    @property
    def rows(self):
        return [int(run.inputs) for run in self.batch.runs]

    def write(self, *event):
        with open(self.journal.path("log"), "a") as log:
            log.write(json.dumps(event) + "\n")

    def close(self, how="done", message=""):
        self.write("close", how, message)
        self.future.set_result(Answer(how, message, self.journal.read().events))


class FakeBackend(Backend):
    """At each turn of the dispatcher's loop it calls ``play``, which by default finishes the oldest task."""

    def __init__(self, slots, seconds):
        super().__init__(Execution(), Monitor(), "")
        self.cores, self.seconds = slots, seconds
        self.workers = sum(slots.values())
        self.submitted, self.active, self.retired = [], [], []
        self.made = Counter()
        """How often each row was run to its end."""
        self.status = "ok"
        self.turns = count()
        self.play = self.finish

    def most_runs(self, resources):
        return self.workers

    def submit(self, slot, journal, config_file):
        task = Task.claim(slot.worker, journal)
        self.submitted.append(task)
        self.active.append(task)
        return task.future

    def tend(self, waiting):
        assert next(self.turns) < MOST_TURNS
        if self.active:
            self.play()

    def answer(self, future):
        return future.result()

    def retire(self, worker):
        self.retired.append(worker)
        self.cores[worker] = 0

    def close(self):
        pass

    def make(self, task, rows):
        for row in rows:
            self.made[row] += 1
            task.write("run", *Outcome(self.status, readings={"y": row}, seconds=self.seconds).fields())

    def end(self, task, runs=None, how="done", message=""):
        self.make(task, task.rows[:runs])
        self.active.remove(task)
        task.close(how, message)

    def finish(self):
        self.end(self.active[0])

    def once(self, wanted, act):
        """Apply ``act`` to the first task that is ``wanted``, in place of finishing it."""

        def play():
            if wanted(self.active[0]):
                self.play = self.finish
                act(self.active[0])
            else:
                self.finish()

        self.play = play

    def numbers(self, row):
        """The run number that a row had each time it was sent."""
        return [run.number for task in self.submitted for run in task.batch.runs if int(run.inputs) == row]


class FakeCaller:
    def __init__(self):
        self.records, self.adopted = {}, []
        self.turns = count()
        self.verdict = lambda: None

    def inputs(self, rows):
        return list(map(str, rows))

    def accept(self, record, adopted):
        assert record.key not in self.records
        self.records[record.key] = record
        if adopted:
            self.adopted.append(record.key)
        return True

    def review(self, running):
        assert next(self.turns) < MOST_TURNS
        return self.verdict()


class Bench:
    def __init__(self, results, ledger, slots, seconds, timeout):
        self.results, self.ledger, self.timeout = results, ledger, timeout
        self.backend = FakeBackend(slots, seconds)
        self.caller = FakeCaller()
        self.starts = 0

    def start_backend(self, session):
        self.starts += 1
        return self.backend

    @cached_property
    def dispatcher(self):
        batches = PendingBatches(self.results, self.ledger)
        batches.adopt()
        return Dispatcher(batches, self.start_backend)

    def ask(self, rows, priority=0, caller=None, model="model", cores=1):
        served = self.dispatcher.serve(model, RunConfig("", timeout=self.timeout), Execution(cores_per_run=cores))
        request = Request(served, caller or FakeCaller(), {f"key{row}": row for row in rows}, priority)
        self.dispatcher.add(request)
        return request

    def finish(self, *requests):
        try:
            while not all(request.ended.done() for request in requests):
                self.dispatcher.turn()
        finally:
            self.dispatcher.close()

    def run(self, size):
        request = self.ask(range(size), caller=self.caller)
        self.finish(request)
        request.ended.result()

    @property
    def order(self):
        return [row for task in self.backend.submitted for row in task.rows]

    @property
    def sizes(self):
        return [len(task.rows) for task in self.backend.submitted]

    def assert_each_ran_once(self, size):
        assert self.backend.made == Counter(range(size))
        recorded = list(self.ledger.find([f"key{row}" for row in range(size)]))
        assert {record.key: record.outcome.readings["y"] for record in recorded} == {f"key{n}": n for n in range(size)}
        assert len({record.number for record in recorded}) == size
        assert not journals(str(self.results))


@pytest.fixture
def bench(tmp_path, monkeypatch):
    for wait in ("_WAIT_WHEN_IDLE", "_WAIT_WHEN_BUSY", "_POLL_OFTEN"):
        monkeypatch.setattr(dispatch, wait, 0)
    lock, ledger = DriverLock(tmp_path), Ledger(tmp_path)
    yield lambda slots, seconds, timeout=None: Bench(tmp_path, ledger, slots, seconds, timeout)
    ledger.close()
    lock.release()


def has_several(task):
    return len(task.rows) > 2


def test_slow_runs_go_one_to_a_batch(bench):
    b = bench({"a": 2}, seconds=60)
    b.run(10)
    assert b.sizes == [1] * 10
    b.assert_each_ran_once(10)


def test_batches_of_short_runs_grow_with_the_successes_until_they_fill_most_of_a_second(bench):
    b = bench({"a": 1}, seconds=1 / 64)
    b.run(130)
    assert b.sizes == [1, 4, 20, 44, 44, 17]  # 4 times 1 and 5 successes; then 0.7 s of runs
    b.assert_each_ran_once(130)


def test_no_batch_is_over_the_limit(bench, monkeypatch):
    monkeypatch.setattr(pacing, "MAX_BATCH", 30)
    b = bench({"a": 1}, seconds=0)
    b.run(200)
    assert max(b.sizes) == 30


def test_no_batch_takes_more_than_its_share_of_what_is_left(bench):
    b = bench({"a": 2, "b": 2}, seconds=0.001)
    b.run(300)
    left = 300
    for size in b.sizes:
        assert size < left / 4 + 1
        left -= size


def test_batches_shrink_as_soon_as_runs_slow_down(bench):
    b = bench({"a": 1}, seconds=0.01)

    def slow_down(task):
        b.backend.seconds = 5
        b.backend.end(task)

    b.backend.once(has_several, slow_down)
    b.run(10)
    assert b.sizes == [1, 4, 1, 1, 1, 1, 1]


def test_a_long_run_holds_up_no_other(bench):
    b = bench({"a": 2}, seconds=60)

    def finish_the_first_last():
        if len(b.backend.active) > 1 or len(b.backend.made) == 19:
            b.backend.end(b.backend.active[-1])

    b.backend.play = finish_the_first_last
    b.run(20)
    assert list(b.backend.made) == [*range(1, 20), 0]


def test_a_slot_is_refilled_at_the_turn_after_its_run_ends(bench):
    b = bench({"a": 2, "b": 1}, seconds=60)
    loads = []
    turns = count()

    def finish_at_every_other_turn():
        if next(turns) % 2 == 0:
            loads.append(Counter(task.worker for task in b.backend.active))
            b.backend.finish()

    b.backend.play = finish_at_every_other_turn
    b.run(12)
    assert loads[:10] == [{"a": 2, "b": 1}] * 10
    assert [load.total() for load in loads[10:]] == [2, 1]


def test_no_more_run_at_a_time_than_the_study_allows(bench):
    b = bench({"a": 8}, seconds=60)
    b.backend.workers = 3
    at_a_time = []
    b.caller.verdict = lambda: at_a_time.append(len(b.backend.active))
    b.run(12)
    assert max(at_a_time) == 3


def test_runs_that_are_handed_back_go_to_another_slot_while_the_long_one_goes_on(bench, monkeypatch):
    monkeypatch.setattr(dispatch, "_POLL_SELDOM", 0)
    b = bench({"a": 2}, seconds=0.01)
    backend = b.backend

    def hand_back(long):
        long.write("last", 0)

        def finish_the_others_first():
            if others := [task for task in backend.active if task is not long]:
                backend.end(others[0])
            elif len(backend.made) == 29:
                backend.end(long, runs=1)

        backend.play = finish_the_others_first

    backend.once(has_several, hand_back)
    b.run(30)
    b.assert_each_ran_once(30)
    assert all(len(set(backend.numbers(row))) == 1 for row in range(30))  # they never started, so keep their numbers


def test_a_lost_batch_keeps_its_finished_runs_and_the_rest_is_sent_again(bench):
    b = bench({"a": 1}, seconds=0.01)
    b.backend.once(has_several, lambda task: b.backend.end(task, runs=1, how="lost"))
    b.run(5)
    assert [task.rows for task in b.backend.submitted] == [[0], [1, 2, 3, 4], [3, 4], [2]]
    assert all(len(set(b.backend.numbers(row))) == 2 for row in (2, 3, 4))  # each gets a fresh directory
    b.assert_each_ran_once(5)


def test_the_batch_of_a_worker_that_vanishes_goes_to_another(bench, monkeypatch):
    monkeypatch.setattr(pending, "SILENCE", 0)
    b = bench({"a": 1, "b": 1}, seconds=0.01)

    def vanish(task):
        b.backend.make(task, task.rows[:1])
        b.backend.active.remove(task)
        del b.backend.cores[task.worker]

    b.backend.once(has_several, vanish)
    b.run(20)
    b.assert_each_ran_once(20)


@pytest.mark.parametrize("answer", [None, Answer("unclaimed")], ids=["lost by Dask", "run twice by Dask"])
def test_a_batch_whose_task_has_ended_is_not_sent_again_while_its_runner_lives(bench, answer):
    b = bench({"a": 2}, seconds=60)
    backend, turns = b.backend, count()

    def go_on_without_a_task():
        (task,) = backend.active
        turn = next(turns)
        if turn == 0:
            task.future.set_result(answer)
        elif turn == 10:
            backend.make(backend.active.pop(), task.rows)
            task.write("close", "done", "")

    backend.play = go_on_without_a_task
    b.run(1)
    assert b.sizes == [1]
    b.assert_each_ran_once(1)


def test_a_point_that_always_kills_its_worker_fails_and_its_neighbour_does_not(bench):
    b = bench({"a": 2}, seconds=60)
    backend, turns = b.backend, count()

    def die_with_the_culprit():
        if next(turns) % 3:  # a run lasts long enough for the other slot to be filled
            return
        if any(0 in task.rows for task in backend.active):
            for task in list(backend.active):
                backend.end(task, runs=0, how="lost")
        else:
            backend.finish()

    backend.play = die_with_the_culprit
    b.run(2)
    assert len(backend.numbers(0)) == MAX_LOSSES
    assert "worker died" in b.caller.records["key0"].outcome.reason
    assert b.caller.records["key1"].outcome.status == "ok"


def lose_runs(backend, times, fault):
    """The first runs are lost, and the site says why only once nothing else can happen."""
    idle_turns = count()
    backend.has_explained = lambda worker, seconds: not backend.active and next(idle_turns) > 20
    backend.fault_of_site = lambda worker: fault
    backend.play = lambda: (
        backend.finish() if len(backend.submitted) > times else backend.end(backend.active[0], runs=0, how="lost")
    )


def test_losses_that_the_site_later_owns_up_to_do_not_fail_a_point(bench):
    b = bench({"a": 1}, seconds=60)
    lose_runs(b.backend, 2 * MAX_LOSSES, "PREEMPTED")
    b.run(1)
    assert len(set(b.backend.numbers(0))) == 2 * MAX_LOSSES + 1
    b.assert_each_ran_once(1)


def test_a_point_that_the_site_always_interrupts_stops_the_study_and_is_not_recorded(bench):
    b = bench({"a": 1}, seconds=60)
    lose_runs(b.backend, MOST_TURNS, "NODE_FAIL")
    with pytest.raises(StepError, match=r"the site ended the job of one point 20 times.*NODE_FAIL"):
        b.run(1)
    assert not list(b.ledger.find(["key0"]))


def test_a_worker_short_of_walltime_is_retired_and_its_run_is_not_blamed(bench):
    b = bench({"old": 1, "new": 1}, seconds=60, timeout=80)

    def retire_the_old():
        task = b.backend.active[0]
        if task.worker == "old":
            b.backend.end(task, runs=0, how="retired")
        else:
            b.backend.finish()

    b.backend.play = retire_the_old
    b.run(4)
    assert b.backend.retired == ["old"]
    assert {task.batch.needs for task in b.backend.submitted} == {82}  # the timeout, which is under 1.5 runs
    assert sorted(b.ledger.numbers()) == [1, 2, 3, 4]
    b.assert_each_ran_once(4)


def test_a_run_that_an_earlier_driver_started_is_awaited_and_needs_no_backend(bench):
    b = bench({"a": 1}, seconds=60)
    (b.results / "flight").mkdir()
    journal = Journal(str(b.results), "earlier-1")
    journal.issue(Batch("earlier.job", "model", [BatchRun("key0", 7, "0")]))
    b.backend.active.append(Task.claim("gone", journal))
    b.caller.verdict = lambda: b.backend.finish() if b.backend.active else None
    b.run(1)
    assert b.caller.adopted == ["key0"]
    assert b.starts == 0
    b.assert_each_ran_once(1)


def test_short_runs_that_all_fail_stay_one_to_a_batch_and_stop_when_the_caller_raises(bench):
    b = bench({"a": 2}, seconds=0.001)
    b.backend.status = "failed"

    def stop_after_ten():
        if len(b.caller.records) >= 10:
            raise StepError("the first 10 runs all failed")

    b.caller.verdict = stop_after_ten
    with pytest.raises(StepError, match="all failed"):
        b.run(1000)
    assert set(b.sizes) == {1}
    assert len(b.sizes) <= 10 + 2
    assert len(b.ledger.failures("model")) == 10
    assert b.backend.active
    assert all(os.path.exists(task.journal.path("stop")) for task in b.backend.active)


def test_a_reason_to_stop_starts_no_more_runs_but_lets_those_in_progress_end(bench):
    b = bench({"a": 3}, seconds=60)
    b.caller.verdict = lambda: "a file changed" if b.backend.submitted else None
    with pytest.raises(StepError, match="a file changed"):
        b.run(100)
    assert b.sizes == [1, 1, 1]
    b.assert_each_ran_once(3)


def test_a_fatal_answer_stops_the_runs_with_its_message_and_fails_no_point(bench):
    b = bench({"a": 1}, seconds=60)
    b.backend.play = lambda: b.backend.end(b.backend.active[0], runs=0, how="fatal", message="the disk is full")
    with pytest.raises(StepError, match="the disk is full"):
        b.run(5)
    assert b.sizes == [1]
    assert not b.ledger.numbers()


def test_an_urgent_request_gets_the_next_free_slot_and_the_other_fills_the_gaps(bench):
    b = bench({"a": 2}, seconds=60)
    design = b.ask(range(6))
    b.dispatcher.turn()
    urgent = b.ask([10, 11], priority=5)
    later_design = b.ask([20])
    b.finish(design, urgent, later_design)
    assert b.order == [0, 1, 10, 11, 2, 3, 4, 5, 20]


def test_a_point_that_two_requests_want_runs_once_and_as_soon_as_either_needs_it(bench):
    b = bench({"a": 1}, seconds=60)
    design = b.ask(range(5))
    b.dispatcher.turn()
    urgent = b.ask([0, 4], priority=5)  # one is under way, and one is last in the queue
    idle = b.ask([3, 5], priority=-1)
    b.finish(design, urgent, idle)
    assert b.order == [0, 4, 1, 2, 3, 5]
    assert list(urgent.caller.records) == ["key0", "key4"]
    assert list(idle.caller.records) == ["key3", "key5"]
    b.assert_each_ran_once(6)


def test_models_share_the_cores_and_the_numbering_and_small_runs_do_not_starve_a_large_one(bench):
    b = bench({"a": 4}, seconds=60)
    coarse = b.ask(range(8), model="coarse")
    b.dispatcher.turn()
    fine = b.ask([8, 9], priority=1, model="fine", cores=3)
    loads = []
    coarse.caller.verdict = lambda: loads.append(sum(3 if t.batch.model == "fine" else 1 for t in b.backend.active))
    b.finish(coarse, fine)
    assert b.order == [0, 1, 2, 3, 8, 9, 4, 5, 6, 7]
    assert max(loads) == 4
    b.assert_each_ran_once(10)


def test_a_model_that_is_stopped_ends_all_its_requests_and_no_other_models(bench):
    b = bench({"a": 2}, seconds=60)
    first, second = b.ask([10, 11], model="broken"), b.ask([12], model="broken")
    sound = b.ask(range(3), model="sound")
    first.caller.verdict = lambda: "a file changed"
    b.finish(first, second, sound)
    assert str(second.ended.exception()) == "a file changed"
    assert sound.ended.exception() is None
    b.assert_each_ran_once(3)
