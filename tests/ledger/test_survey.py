"""Reading a study that is live, killed or read-only; and what SQLite's errors are said to be."""

import errno
import os
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from uqflow import StudyError, disks, load_results
from uqflow.execution.worker.runner import explain
from uqflow.ledger import ledger as ledger_file
from uqflow.ledger import survey as survey_file
from uqflow.ledger.ledger import Entry, Ledger, Record
from uqflow.ledger.lock import DriverLock
from uqflow.ledger.outcome import Outcome
from uqflow.ledger.survey import survey


def entries(numbers, model="m"):
    """Every tenth has failed, and each took 2 s."""
    return [
        Entry(Record(f"k{n}", n, Outcome("ok" if n % 10 else "failed", seconds=2)), model, "{}" + " " * 200)
        for n in numbers
    ]


def everything_in(folder):
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in folder.rglob("*")}


@pytest.fixture
def ledger(tmp_path):
    with closing(Ledger(tmp_path)) as ledger:
        ledger.use_model("m", {})
        ledger.add(entries(range(1, 3001)) + entries(range(3001, 3008), "old"))
        yield ledger


def begin_commit(path, options=""):
    """A transaction that has changed the file, and whose journal is hot."""
    db = sqlite3.connect(f"{path.as_uri()}?{options}", uri=True)
    db.execute("PRAGMA cache_size = 1")
    db.execute("UPDATE runs SET status = 'timeout'")
    return db


@pytest.mark.parametrize("options", ["", "nolock=1"])
def test_a_commit_in_progress_is_neither_seen_nor_disturbed(ledger, tmp_path, monkeypatch, options):
    monkeypatch.setattr(survey_file, "_LONG_COMMIT", 0)
    with closing(begin_commit(ledger.path, options)) as db:
        before = everything_in(tmp_path)
        assert b"timeout" in before[ledger.path][1]
        found = survey(tmp_path)
        assert (found.counts, found.older, found.seconds) == ({"ok": 2700, "failed": 300}, 7, 6000)
        assert [run.number for run in found.failures] == list(range(10, 3001, 10))
        assert everything_in(tmp_path) == before
        db.commit()
    assert survey(tmp_path).counts == {"timeout": 3000}


def test_readings_that_commits_cross_are_made_again_in_smaller_slices(ledger, tmp_path, monkeypatch):
    """Any reading of over some hundred rows is crossed by a commit, which rewrites the pages under it."""
    connect, commits = sqlite3.connect, []

    def commit():
        commits.append(len(commits))
        with closing(connect(ledger.path, timeout=0)) as db, db:  # it fails if the reader holds a lock
            db.execute("PRAGMA synchronous = OFF")
            db.execute("UPDATE runs SET log = ?", ("x" * (len(commits) % 2 * 300),))

    def crossed(*arguments, **options):
        db = connect(*arguments, **options)
        db.set_progress_handler(lambda: commit() or db.set_progress_handler(None, 0), 30_000)
        return db

    monkeypatch.setattr(sqlite3, "connect", crossed)
    assert survey(tmp_path).counts == {"ok": 2700, "failed": 300}
    assert commits


def test_only_a_damaged_ledger_is_to_be_restored(tmp_path):
    (tmp_path / "ledger.sqlite").touch()
    assert not survey(tmp_path).counts
    (tmp_path / "ledger.sqlite").write_text("not a ledger" * 100)
    for opening in (survey, Ledger):
        with pytest.raises(StudyError, match=r"damaged.*restore it"):
            opening(tmp_path)


def test_no_reader_writes_to_a_live_study_or_needs_to_write_to_a_killed_one(project, small_disk, tmp_path, monkeypatch):
    monkeypatch.setattr(survey_file, "_LONG_COMMIT", 0)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    project.solver('test $x = 0.1 && exit 5; echo "y = $x"', steps=project.points(0.1, 0.2, 0.3))
    out = small_disk / "out"
    project.run(out=out)

    def read_in_every_way():
        before = everything_in(small_disk)
        assert "2 ok, 1 failed" in project.cli("status", out).output
        assert Path(project.cli("report", out).output.splitlines()[-1]).is_file()
        assert "Wrote 3 rows" in project.cli("export", out, "runs", "copy.csv").output
        assert project.cli("try", project.file, "--out", out).exit_code == 0
        assert len(load_results(out).table("runs")) == 3
        assert everything_in(small_disk) == before

    held = DriverLock(out)
    held._released.set()  # or its own touches would count as changes
    with closing(begin_commit(out / "ledger.sqlite", "nolock=1")) as db:
        db.execute("INSERT INTO blocks VALUES ('large', zeroblob(100000))")
        read_in_every_way()
        killed = {path: path.read_bytes() for path in out.glob("ledger.sqlite*")}
    held.release()
    for path, content in killed.items():
        path.write_bytes(content)
    subprocess.check_call(["mount", "-o", "remount,ro", small_disk])
    read_in_every_way()
    assert "Read-only file system" in project.cli("run", project.file, "--out", out).output
    assert project.cli("report", out, "--out", "page").output.strip() == "page/report.html"


@pytest.fixture
def refusing(ledger, monkeypatch):
    """A ledger whose journal SQLite cannot create, until the link that is returned is removed."""
    monkeypatch.setattr(disks, "PAUSES", (0, 0))
    link = ledger_file.journal_of(ledger.path)
    link.symlink_to("nowhere/at/all")
    return link


@pytest.mark.parametrize(
    ("code", "words"),
    [(None, "SQLITE_CANTOPEN"), (errno.EDQUOT, "quota"), (errno.EROFS, "Read-only"), (errno.ESTALE, "Stale")],
)
def test_an_io_error_of_sqlite_is_called_what_it_is(ledger, refusing, monkeypatch, code, words):
    def refuse(_):
        raise OSError(code, os.strerror(code))

    if code:
        monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(OSError, match=words) as caught:
        ledger.add(entries([4001]))
    assert ("is full" in explain(caught.value, "")) == (code == errno.EDQUOT)


def test_a_commit_is_made_again_after_a_passing_fault(ledger, refusing, tmp_path):
    held = DriverLock(tmp_path, notify=lambda text: refusing.unlink())
    with closing(Ledger(tmp_path, held)) as driver:
        driver.add(iter(entries([4001])))
    held.release()
    assert not refusing.is_symlink()
    assert ledger.last_number() == 4001


def test_the_current_model_is_the_last_used_on_a_node_whose_clock_is_behind(ledger, monkeypatch):
    monkeypatch.setattr(ledger_file.time, "time", lambda: 0.0)
    ledger.use_model("old", {})
    assert ledger.current_model() == "old"
