"""The driver's lock where the system's locks do not reach across nodes, and clocks differ."""

import errno
import fcntl
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from helpers import wait_until

from uqflow import StepError, StudyError
from uqflow.execution.pending import SILENCE, PendingBatches
from uqflow.files import write_text
from uqflow.ledger import lock
from uqflow.ledger.journal import Batch, BatchRun, Journal
from uqflow.ledger.ledger import Ledger
from uqflow.ledger.lock import DriverLock, LockLost, running_driver

SKEWS = [0, -300, 300, -1e9]
FAR = json.dumps({"pid": 1, "host": "login2"})


@pytest.fixture
def nodes(monkeypatch):
    """As with Lustre's localflock, if each thread were a node: every lock is granted."""
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "machine", lambda: f"node{threading.get_ident()}")
    monkeypatch.setattr(lock, "_POLL", 0.005)
    monkeypatch.setattr(lock, "_BEAT", 0.01)


def impatient(monkeypatch):
    for name, seconds in {"_GLANCE": 0.02, "_STALE": 0.05, "_TRUSTED": -1}.items():
        monkeypatch.setattr(lock, name, seconds)


def touch(path, skew):
    os.utime(path, (time.time() + skew,) * 2)


@pytest.mark.parametrize("skew", SKEWS)
def test_a_live_driver_on_another_node_is_respected_whatever_its_clock(tmp_path, nodes, skew):
    (file := tmp_path / ".lock").write_text(FAR)
    touch(file, skew)
    done = threading.Event()

    def beat():
        while not done.wait(0.01):
            touch(file, skew)

    threading.Thread(target=beat, daemon=True).start()
    try:
        with pytest.raises(StudyError, match="process 1 on login2"):
            DriverLock(tmp_path)
        assert running_driver(tmp_path) == (1, "login2")
    finally:
        done.set()
    assert file.read_text() == FAR


@pytest.mark.parametrize("skew", SKEWS)
def test_a_dead_driver_is_waited_out_whatever_its_clock(tmp_path, nodes, monkeypatch, skew):
    impatient(monkeypatch)
    (tmp_path / ".lock").write_text(FAR)
    touch(tmp_path / ".lock", skew)
    if skew:
        assert running_driver(tmp_path) is None
    notices = []
    DriverLock(tmp_path, notices.append).release()
    assert ["login2" in text for text in notices] == ([] if skew == -1e9 else [True])
    assert running_driver(tmp_path) is None


def test_of_drivers_that_start_together_on_several_nodes_one_gets_in(tmp_path, nodes, monkeypatch):
    together, free_signature = threading.Barrier(4), DriverLock._free_signature

    def all_find_it_free(self):
        found = free_signature(self)
        if not hasattr(self, "has_looked"):
            self.has_looked = together.wait()
        return found

    monkeypatch.setattr(DriverLock, "_free_signature", all_find_it_free)
    with ThreadPoolExecutor(4) as pool:
        tries = [pool.submit(DriverLock, tmp_path) for _ in range(4)]
    (winner,) = (attempt.result() for attempt in tries if not isinstance(attempt.exception(), StudyError))
    winner.check()
    winner.release()


def test_a_driver_that_was_killed_as_it_signed_locks_nobody_out(tmp_path, nodes, monkeypatch):
    impatient(monkeypatch)
    (tmp_path / ".lock.turn").touch()
    (tmp_path / ".lock").write_text('{"pid": 1, "ho')
    DriverLock(tmp_path).release()
    assert os.listdir(tmp_path) == [".lock"]


def test_without_any_locks_a_second_driver_on_the_same_node_is_refused(tmp_path, nodes, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    first = DriverLock(tmp_path)
    assert not first.system_locks
    with pytest.raises(StudyError, match=f"process {os.getpid()}"):
        DriverLock(tmp_path)
    first.release()


def test_a_slow_reader_does_not_pass_for_a_driver(tmp_path):
    reader = (tmp_path / ".lock").open("w")
    fcntl.flock(reader, fcntl.LOCK_SH)
    threading.Timer(0.3, reader.close).start()
    held = DriverLock(tmp_path)
    assert running_driver(tmp_path).pid == os.getpid()
    held.release()


def test_a_driver_that_wakes_in_a_commit_cannot_harm_its_successor(tmp_path, nodes, monkeypatch):
    impatient(monkeypatch)
    monkeypatch.setattr(lock, "_BEAT", 3600)
    old_lock = DriverLock(tmp_path)
    old_lock.system_locks = False
    old = Ledger(tmp_path, old_lock)
    old.add_block("before", b"1")
    db = old._connect()
    db.execute("PRAGMA cache_size = 1")  # so that the commit has begun to change the file
    db.executemany("INSERT INTO blocks VALUES (?, ?)", [(str(n), bytes(5000)) for n in range(50)])
    with ThreadPoolExecutor(1) as other_node:
        new_lock = other_node.submit(DriverLock, tmp_path).result()
    with closing(Ledger(tmp_path, new_lock)) as new:
        new.add_block("after", b"2")
    (tmp_path / "ledger.sqlite-journal").touch()  # for the old commit to remove
    db.commit()
    with pytest.raises(LockLost, match="took over"):
        old.add_block("late", b"3")
    old.close()
    old_lock.release()
    with closing(Ledger(tmp_path, new_lock)) as new:
        assert new._rows("PRAGMA integrity_check") == [("ok",)]
        assert new._rows("SELECT key FROM blocks ORDER BY key") == [("after",), ("before",)]
    new_lock.release()


def test_a_study_whose_lock_is_taken_stops_and_leaves_the_directory_alone(project, monkeypatch):
    impatient(monkeypatch)
    project.solver('while ! test -f "$home/go"; do sleep 0.05; done; echo y 1', size=4, execution={"workers": 1})
    theirs = {".lock": FAR, "results.json": "theirs", "flight/other-0.job": "theirs"}

    def take_over():
        wait_until(project.lines)
        for name, text in theirs.items():
            write_text(project.out / name, text)  # whole, so that the driver never finds the lock unsigned
        project.write("go", "")

    threading.Thread(target=take_over, daemon=True).start()
    with pytest.raises(StepError, match=r"another uqflow \(process 1 on login2\) took over"):
        project.run()
    assert {name: (project.out / name).read_text() for name in theirs} == theirs
    assert len(project.lines()) == 1


@pytest.mark.parametrize("skew", [-300, 300])
def test_an_inherited_run_is_judged_by_its_silence_and_not_by_its_nodes_clock(tmp_path, skew):
    (tmp_path / "flight").mkdir()
    journal = Journal(str(tmp_path), "far")
    journal.issue(Batch("far.job", "model", [BatchRun("key", 1, "{}")]))
    journal.claim()
    with open(journal.path("log"), "a") as log:
        log.write('["runner", {"host": "node7", "pid": 1, "token": "t"}]\n')
    touch(journal.path("log"), skew)
    held = DriverLock(tmp_path)
    with closing(Ledger(tmp_path, held)) as ledger:
        batches = PendingBatches(tmp_path, ledger)
        batches.adopt()
    held.release()
    (pending,) = batches.open
    pending.grew_at -= SILENCE + 1
    pending.poll()
    assert pending.events.closed == "lost"
