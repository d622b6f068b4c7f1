import pytest
from helpers import UNIFORM

from uqflow import StepError, StudyError

WORDS = ["a b", "$(touch pwned)", "'; touch pwned; '", '"`touch pwned`"', "*", "-n\\"]


def with_words(project, command):
    project.write("show.sh", '#!/bin/sh\nprintf "%s" "$1" > word; echo "y = $#"\n', executable=True)
    project.write("words.csv", "w\n" + "".join('"' + word.replace('"', '""') + '"\n' for word in WORDS))
    project.study(
        inputs={"w": {"distribution": "discrete", "values": WORDS}},
        model={"command": command, "outputs": {"y": {"key": "y"}}},
        steps={"runs": {"design": "table", "file": "words.csv"}},
    )


@pytest.mark.parametrize(
    "command",
    [
        "./show.sh {{ w }}",
        "./show.sh {{ w }} | cat",
        'true && ./show.sh "{{ w }}"',
        "true; {{ study_dir }}/show.sh '{{ w }}'",
        "sh -c '{{ study_dir }}/show.sh {{ w }}'",
    ],
)
def test_a_value_is_one_argument_and_never_code(project, command):
    with_words(project, command)
    assert list(project.run().table("runs").y) == [1] * len(WORDS)
    assert [path.read_text() for path in sorted(project.out.glob("runs/*/*/word"))] == WORDS
    assert not list(project.folder.rglob("pwned"))


def test_a_line_that_a_second_shell_would_read_is_refused(project):
    with_words(project, "true && sh -c 'echo {{ w }}'")
    with pytest.raises(StudyError, match="second shell"):
        project.run()


def test_commands_run_in_turn_and_stop_at_the_first_failure(project):
    model = {
        "command": ["echo {{ v }} > a", "test {{ x }} = 0.5 | cat", "awk '{ print \"y\", NF }' a"],
        "outputs": {"y": {"key": "y"}},
    }
    project.study(inputs={"x": UNIFORM, "v": [1, 2, 3]}, model=model, steps=project.points(0.5, 0.25))
    table = project.run().table("runs")
    assert table.y[0] == 3
    assert list(table.status) == ["ok", "failed"]


def test_cores_environment_and_scratch(project, tmp_path, monkeypatch):
    monkeypatch.setenv("NODE_DISK", str(tmp_path / "scratch"))
    project.solver(
        'pwd > where; echo "y = $OMP_NUM_THREADS$CORES$VERSION"; echo "z = $X"',
        execution={"cores_per_run": 3, "scratch": "$NODE_DISK", "env": {"CORES": "{{ cores }}"}},
        env={"VERSION": 7, "X": "{{ x }}"},
        outputs={"y": {"key": "y"}, "z": {"key": "z"}},
    )
    table = project.run().table("runs")
    assert set(table.y) == {337}
    assert list(table.z) == list(table.x)
    assert (project.out / "runs/0000/0000001/where").read_text().startswith(str(tmp_path / "scratch"))
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("no-such-solver deck", "cannot find the program"),
        ("solver.sh", r"write \./solver\.sh"),
        ("./deck.sh", "chmod"),
        ("echo 'open", "check its quotes"),
        ("echo {{ xx }}", "did you mean 'x'"),
    ],
)
def test_wrong_commands(project, command, message):
    project.write("deck.sh", "")
    project.solver(command=command)
    with pytest.raises(StudyError, match=message):
        project.run()


def test_ten_failures_stop_the_study_and_show_why(project):
    project.solver('test -f "$home/licence" || { echo "no licence" >&2; exit 7; }; echo y 1', size=40)
    with pytest.raises(StepError, match=r"(?s)first 10 runs all failed.*exit status 7.*no licence"):
        project.run()
    assert len(project.lines()) < 20
    project.write("licence", "")
    assert project.run().runs["failed"] == 0


def test_quick_failures_do_not_stop_a_study_whose_first_run_is_slow(project):
    steps = project.points(*(f"0.{n}" for n in range(11, 26)))
    project.solver('test $x = 0.11 || exit 1; sleep 1; echo "y = 1"', steps=steps)
    assert project.run()["runs"]["failed"] == 14


@pytest.mark.parametrize(
    "command",
    [
        ["sh gen.sh {{ x }}", "sh job.sh"],
        "cp {{ study_dir }}/job.sh . && sed -i s/99/{{ x }}/ job.sh && sh job.sh",
        "# don't mind this\nsed -i s/99/{{ x }}/ job.sh\nsh job.sh",
    ],
)
def test_a_script_beside_the_study_never_stands_in_for_the_runs_own(project, command):
    project.write("gen.sh", 'echo "echo y $1" > job.sh')
    project.write("job.sh", "echo y 99")
    project.solver(command=command, steps=project.points(0.1, 0.2))
    assert list(project.run().table("runs").y) == [0.1, 0.2]
    assert project.lines("job.sh") == ["echo y 99"]


def test_a_failure_in_a_shell_line_is_not_masked_by_what_follows(project):
    project.solver("echo y 1; exit 3", size=1, command="./solver.sh {{ study_dir }} > out; cat out")
    assert project.run().runs["failed"] == 1


def test_a_fail_if_on_a_file_that_no_run_writes_is_reported(project):
    project.solver(size=1, fail_if={"file": "sovler.log", "regex": "ERROR"})
    assert "checked nothing" in project.run().warnings[0]
