import json

import pytest
from helpers import UNIFORM
from hypothesis import given
from hypothesis import strategies as st

from uqflow import StudyError
from uqflow.coupling.decks.number_text import DoesNotFit, value_text
from uqflow.coupling.decks.reading import lossless_text
from uqflow.coupling.decks.template import compile_template, fill, template_from_json
from uqflow.study.study import load_study

FLOATS = st.floats(allow_nan=False, allow_infinity=False, min_value=-1e307, max_value=1e307)
VALUES = {"x1": 1.5, "x10": 2.5, "n": 3, "w": "{{ x1 }}", "v": [1.0, 2.0]}


def filled(text, **options):
    return fill(template_from_json(json.loads(json.dumps(compile_template(text, VALUES, **options)))), VALUES)


@given(FLOATS)
def test_a_number_has_twenty_characters_at_most_and_the_most_digits(value):
    text = value_text(value)
    assert len(text) <= 20
    assert json.loads(text) == float(text)
    best = next(t for digits in range(17, 0, -1) if len(t := f"{value:.{digits}g}") <= 20)
    assert abs(float(text) - value) <= abs(float(best) - value)
    assert text == repr(value) or len(repr(value)) > 20


def test_the_load_that_calculix_would_misread():
    assert value_text(1.250000000000001e-05) == "1.250000000000001e-5"


@given(FLOATS, st.integers(10, 24))
def test_a_width_is_filled_exactly_and_with_a_point(value, width):
    text = value_text(value, str(width))
    assert len(text) == width
    assert "." in text
    assert float(text) == pytest.approx(value, rel=5 * 10.0 ** (7 - width), abs=0)


@pytest.mark.parametrize(("value", "spec"), [(123456.789, "8.3f"), (123456, "4"), (123456.0, "4"), ("steel", "3")])
def test_a_value_never_shifts_a_column(value, spec):
    with pytest.raises(DoesNotFit):
        value_text(value, spec)


def test_markers_are_whole_and_filled_in_one_pass():
    assert filled("{{x1}} {{ x10 }} {{n}} {{w}} {{ v }} {{v[1]:6.2f}}") == "1.5 2.5 3 {{ x1 }} 1.0 2.0   2.00"
    assert filled("{{x1}}{{n}}{{v}}", width=5) == "  1.5    3  1.0  2.0"


def test_a_solvers_own_signs_are_left_alone():
    own = "$x1 ${n} %s @ {{1, 2}, {3, 4}} {{a, b}, {c}} {x1} me@example.org \\"
    assert filled(own + "{{{ n }}}") == own + "{3}"
    assert filled(own + " @x1@@x10@", delimiters=["@", "@"]) == own + " 1.52.5"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n{{ x11 }}", "2: unknown marker 'x11'; did you mean"),
        ("{{ x1 + 1 }}", "unknown marker"),
        ("{{ 2*x1 }}", "unknown marker"),
        ("{{ x1 }", "not closed"),
        ("{{ v[2] }}", "components 0 to 1"),
        ("{{ x1:5d }}", "not a format"),
    ],
)
def test_wrong_markers(text, message):
    with pytest.raises(StudyError, match=message):
        filled(text)


@given(st.binary())
def test_any_bytes_survive(data):
    text, encoding = lossless_text(data)
    assert text.encode(encoding, "surrogatepass") == data


def test_encodings_line_ends_and_folders_reach_the_solver(project):
    text = "température\r\nn = {{ n }}\rend"
    decks = {"a.inp": "latin-1", "sub/b.inp": "utf-16", "c.inp": "utf-8-sig"}
    for name, encoding in decks.items():
        project.write(name, text.encode(encoding))
    project.write("sub/mesh", "nodes")
    model = {"command": "echo y = {{ x }}", "decks": list(decks), "files": ["sub/"], "outputs": {"y": {"key": "y"}}}
    project.study(inputs={"x": UNIFORM, "n": 12}, model=model, steps={"runs": {"design": "srs", "size": 1}})
    project.run()
    run = project.out / "runs/0000/0000001"
    for name, encoding in decks.items():
        assert (run / name).read_bytes() == text.replace("{{ n }}", "12").encode(encoding)
    assert (run / "sub/mesh").read_text() == "nodes"


def test_warnings_for_an_unused_input_and_for_poor_formats(project):
    project.write("deck", "{{ a:.1f }} {{ b:5.1f }}")
    inputs = {"a": UNIFORM, "b": {"distribution": "normal", "mean": 900, "std": 50}, "idle": UNIFORM}
    model = {"command": "cat deck", "decks": "deck", "outputs": {"y": {"key": "y"}}}
    project.study(inputs=inputs, model=model, steps={"runs": {"design": "srs", "size": 1}})
    unused, coarse, narrow = load_study(project.file).warnings
    assert "uses idle" in unused
    assert "rounds a" in coarse
    assert "does not fit in 5" in narrow
