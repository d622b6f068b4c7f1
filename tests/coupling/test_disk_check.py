"""A fault of the disk is never recorded as the solver's. A shim in each runner stands for the file system."""

import errno
import os
import subprocess

import pytest

from uqflow import StepError, disks
from uqflow.coupling.disk_check import DiskCheck
from uqflow.coupling.readers.reading import read
from uqflow.ledger.survey import survey

SHIM = """
import errno, os, shutil
from uqflow import disks

disks.PAUSES = (0, 0)

def faulty(function, flag):
    '''It fails with the error that the study's file of this name names: once, unless a ! follows.'''
    def call(*arguments, **options):
        path = os.path.join(os.environ["SHIM_HOME"], flag)
        if os.path.exists(path):
            name = open(path).read().strip()
            if not name.endswith("!"):
                os.unlink(path)
            code = getattr(errno, name.rstrip("!"))
            raise OSError(code, os.strerror(code))
        return function(*arguments, **options)
    return call

os.fsync = faulty(os.fsync, "write")
shutil.copyfile = faulty(shutil.copyfile, "copy")
"""
ONCE = 'test $x = 0.2 && mkdir "$home/once" 2>/dev/null && '


@pytest.fixture
def site(project, monkeypatch):
    shim = project.write("shim/sitecustomize.py", SHIM)
    monkeypatch.setenv("PYTHONPATH", str(shim.parent), prepend=":")
    monkeypatch.setenv("SHIM_HOME", str(project.folder))
    return lambda body, **more: project.solver(
        f'{body}\necho "y = $x"',
        steps=project.points(0.1, 0.2),
        execution={"workers": 1} | more.pop("execution", {}),
        **more,
    )


def counts(**changed):
    fields = {"bsize": 4096, "frsize": 4096, "blocks": 10**9, "bfree": 10**8, "bavail": 10**8}
    fields |= {"files": 10**6, "ffree": 10**5, "favail": 10**5, "flag": 0, "namemax": 255}
    return os.statvfs_result((fields | changed).values())


@pytest.mark.parametrize(
    "disk",
    [
        counts(ffree=-1, favail=-1),  # CephFS
        counts(ffree=2**64 - 1, favail=2**64 - 1),
        counts(files=0, ffree=0, favail=0),
        counts(blocks=0, bfree=0, bavail=0),
        counts(ffree=0, favail=0),
        counts(bfree=0, bavail=0),
    ],
)
def test_counts_that_a_file_system_makes_up_do_not_make_it_full(tmp_path, monkeypatch, disk):
    monkeypatch.setattr(os, "statvfs", lambda _: disk)
    DiskCheck().after_success(str(tmp_path), 0, [])
    DiskCheck().after_failure(str(tmp_path), 0, "it diverged\nwarning: Read-only file system")
    assert not os.listdir(tmp_path)


def test_a_disk_that_is_really_out_of_inodes_is_full(small_disk):
    subprocess.check_call(["mount", "-o", "remount,nr_inodes=2", small_disk])
    (small_disk / "last").touch()
    with pytest.raises(OSError, match="No space left"):
        DiskCheck().after_success(str(small_disk), 0, [])


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ('echo EDQUOT! > "$home/write"; exit 1', "ask for more quota"),
        ('echo EROFS! > "$home/write"; exit 1', "Read-only file system"),
        ('echo EDQUOT! > "$home/write"; printf "%512s" "y = 0."; exit 0', "quota"),
        ("echo 'write: Disk quota exceeded' >&2; exit 1", "the run said 'write: Disk quota exceeded'"),
    ],
    ids=["quota", "remount", "cut short", "freed its files"],
)
def test_a_lasting_fault_stops_the_study_and_fails_no_run(project, site, fault, words):
    site(f"{ONCE}{{ {fault}; }}")
    with pytest.raises(StepError, match=words):
        project.run()
    assert survey(project.out).counts == {"ok": 1}
    (project.folder / "write").unlink(missing_ok=True)
    assert list(project.run().table("runs").y) == [0.1, 0.2]
    assert project.lines() == ["0.1", "0.2", "0.2"]


@pytest.mark.parametrize(
    ("fault", "calls"),
    [
        ("echo 'cat: mesh: Stale file handle' >&2; exit 1", 3),
        ('echo EIO > "$home/write"; exit 1', 3),
        ('echo EIO > "$home/write"; printf "%512s" "y = 0.2"; exit 0', 2),
    ],
)
def test_a_passing_fault_is_tried_again_and_reported(project, site, fault, calls):
    site(f"{ONCE}{{ {fault}; }}")
    output = project.cli("run", project.file, "--no-report").output
    assert "Run 2: A fault of the disk" in output
    assert survey(project.out).counts == {"ok": 2}
    assert len(project.lines()) == calls


def test_a_run_that_ends_well_but_tells_of_a_full_disk_brings_a_warning(project, site):
    site(f"{ONCE}echo 'No space left on device' >&2")
    (warning,) = project.run()["runs"]["warnings"]
    assert "y may be wrong in run 2: the run said 'No space left on device'" in warning


def test_room_that_one_run_frees_does_not_make_another_the_solvers_failure(project, site):
    first = "while ! test -d ../0000002; do sleep 0.02; done; sleep 0.1; echo 'Disk quota exceeded'; exit 1"
    second = 'while ! grep -q 0.1 "$home/calls" || test -d ../0000001; do sleep 0.02; done; exit 1'
    site(f"case $x in 0.1) {first};; *) {second};; esac", execution={"workers": 2})
    with pytest.raises(StepError, match="is full"):
        project.run()
    assert not survey(project.out).counts


def test_a_quota_met_while_copying_back_loses_no_run_and_leaves_no_half_copy(project, site, tmp_path):
    site(f'{ONCE}echo EDQUOT! > "$home/copy"', execution={"scratch": str(tmp_path / "scratch")})
    project.write("points.csv", "x\n0.2\n0.1\n")
    with pytest.raises(StepError, match=r"full at .*0000001.part \(Disk quota exceeded\)"):
        project.run()
    assert survey(project.out).counts == {"ok": 1}
    assert not list(project.out.glob("runs/*/*"))


def test_a_function_that_meets_a_quota_has_not_failed(project):
    project.solver(size=2)
    project.write("model.py", f"import os\ndef f(x):\n    raise OSError({errno.EDQUOT}, os.strerror({errno.EDQUOT}))\n")
    with pytest.raises(StepError, match="quota"):
        project.run(overrides={"model": {"python": "model.py:f"}})
    assert not survey(project.out).counts


def test_the_driver_outlasts_a_passing_fault_in_each_of_its_own_files(project, monkeypatch, capsys):
    faults = {".todo", ".log", "results.json", "runs.csv"}
    monkeypatch.setattr(disks, "PAUSES", (0,))

    def stale_once(function):
        def call(path, *arguments, **options):
            if fault := next((part for part in list(faults) if part in str(path) and "results" in str(path)), None):
                faults.remove(fault)
                raise OSError(errno.ESTALE, "Stale file handle")
            return function(path, *arguments, **options)

        return call

    project.solver(size=1)
    monkeypatch.setattr("builtins.open", stale_once(open))
    monkeypatch.setattr(os, "replace", stale_once(os.replace))
    assert project.run().runs == {"executed": 1, "reused": 0, "failed": 0}
    assert capsys.readouterr().err.count("another try") == 4


def test_a_log_that_the_disk_cannot_show_does_not_pass_fail_if(tmp_path, monkeypatch):
    def stale(path):
        raise OSError(errno.ESTALE, "Stale file handle")

    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", stale)
        with pytest.raises(OSError, match="Stale"):
            read(str(tmp_path), {"file": "log", "fail_if": "diverged"})
