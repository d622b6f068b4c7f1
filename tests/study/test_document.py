import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from uqflow import StudyError
from uqflow.study.document import Document, parse_value
from uqflow.study.study import load_study

GOOD = """\
inputs:
  no: {distribution: normal, mean: 210e3, std: 1e-3}
  on: {distribution: discrete, values: [yes, off]}
model:
  formula: {y: no + 1}
steps:
  runs: {design: srs, size: 1e2}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_yamls_traps(write, encoding):
    study = load_study(write((GOOD + "name: é\n").replace("\n", "\r\n").encode(encoding)))
    assert study.inputs.names == ["no", "on"]
    assert study.inputs.laws[1].labels == ("yes", "off")
    assert study.inputs.laws[0].median == 210_000
    assert study.steps[0].forecast.runs == 100
    assert study.name == "é"


def test_times_and_versions_stay_as_written(write):
    execution = load_study(write(GOOD + "execution: {walltime: 1:30:00, account: 0123, env: {V: 1.10}}")).execution
    assert (execution.walltime, execution.account, execution.env) == (5400, "0123", {"V": "1.10"})


def test_anchors_and_merges(write):
    content = Document.read(write("a: &law {min: 0, max: 1}\nb: {max: 2, <<: *law}")).content
    assert content["b"] == {"min": 0, "max": 2}


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "inputs: {}\n", ":8: 'inputs' is repeated: it is already on line 1"),
        ("model:\n  command: {{ study_dir }}/run\n", ":2: .*put the whole value in quotes"),
        ("model:\n  command: {{ solver }}\n", ":2: .*put the whole value in quotes"),
        ("model:\n\tcommand: a\n", ":2: .*replace the tab"),
        ('a: 1\nb: "\\d+"\n', ":2: .*single quotes"),
        ("a: {b: 1\nc: 2\n", ":1: .*close the bracket"),
        ("a: !!python/object/apply:os.getcwd []\n", "tags"),
        ("a: &a [*a]", "over the limit"),
        (BOMB, "over the limit"),
        ("[" * 5000, "nests more"),
        ("", "uqflow init"),
        (GOOD.replace("no + 1", "max(no, 1)"), ":5: .*quote a formula"),
        (GOOD.replace("1e-3", "0,5"), ":2: .*write decimals with a point"),
    ],
    ids=range(13),
)
def test_mistakes(write, text, message):
    with pytest.raises(StudyError, match=message):
        load_study(write(text))


@given(st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(10**18), 10**18))
def test_numbers_round_trip(number):
    assert parse_value(repr(number)) == number


TREES = st.recursive(
    st.none() | st.booleans() | st.integers(-99, 99) | st.text("ab :#'{,", max_size=6),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("abc", min_size=1), inner, max_size=3),
)


@given(TREES)
def test_ordinary_yaml_reads_as_pyyaml_reads_it(tree):
    assert parse_value(yaml.safe_dump([tree])) == [tree]


KEYS = ["name", "seed", "inputs", "inputs.no", "inputs.no.mean", "inputs.no.truncate", "inputs.on.values", "model"]
KEYS += ["model.formula", "model.outputs", "execution", "execution.memory", "steps", "steps.runs", "steps.runs.design"]


@given(st.sampled_from(KEYS), TREES)
def test_any_value_anywhere_gives_a_study_or_a_clear_error(key, value):
    try:
        assert load_study(parse_value(GOOD), {key: value}).steps
    except StudyError as error:
        assert error.problems
