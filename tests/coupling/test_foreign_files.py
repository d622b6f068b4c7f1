"""Decks, drivers and result files as Uranie's and Dakota's users have them."""

import pytest
from helpers import UNIFORM
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree

from uqflow import StudyError
from uqflow.coupling.decks.dprepro import compile_dprepro
from uqflow.coupling.decks.edited import compile_edits
from uqflow.coupling.decks.template import fill
from uqflow.coupling.readers.reading import read

VALUES = {"x": 0.25, "n": 7, "v": [1.5, 2.5], "w": "l'<eau>"}


def edited(text, form, wanted=None, values=VALUES):
    return fill(compile_edits(text, form, wanted or {}, values, None), values)


@pytest.mark.parametrize(
    ("form", "wanted", "before", "after"),
    [
        (
            "key",
            {"T": "x"},
            "# T = 1\r\nTmax = 2 ;\r\nT = 3.0 ; // T = 4\r\n",
            ("# T = 1\r\nTmax = 2 ;\r\nT = 0.25 ; // T = 4\r\n"),
        ),
        ("key", {}, '\ufeffX=1;N : 2 m\nmax x = 3\nw = "a b"', '\ufeffX=0.25;N : 7 m\nmax x = 3\nw = "l\'<eau>"'),
        ("key", {"load": "v"}, "load = [1, -2] ;", "load = [1.5, 2.5] ;"),
        ("key", {"load": "v"}, "load 1\nload 2\n", "load 1.5\nload 2.5\n"),
        ("key", {"a": "v[1]:.3f"}, "/* a = 1\n*/ a = 1D-3", "/* a = 1\n*/ a = 2.500"),
        (
            "namelist",
            {},
            ("x = 9\n&A X=1.d0, ! x=2\n s='x=1/2', v = 2*0.0 w='a' /\nn=1"),
            ("x = 9\n&A X=0.25, ! x=2\n s='x=1/2', v = 1.5, 2.5 w='l''<eau>' /\nn=1"),
        ),
        (
            "namelist",
            {"b.t(2)": "x", "c%d": "n"},
            "$a t(2)=1 $end\n&b T( 2 )=1,c%d=3/",
            "$a t(2)=1 $end\n&b T( 2 )=0.25,c%d=7/",
        ),
        (
            "xml",
            {"//b[@id='2']/@e": "x"},
            ("<a xmlns='u'><!-- <b/> --><b id='1' e='1'/><b id = '2' ee='>' e=\"1\"/></a>"),
            ("<a xmlns='u'><!-- <b/> --><b id='1' e='1'/><b id = '2' ee='>' e=\"0.25\"/></a>"),
        ),
        (
            "xml",
            {"/a/b": "v"},
            '<?xml version="1.0" encoding="UTF-16"?><a><b>\n 1, 2 </b></a>',
            '<?xml version="1.0" encoding="UTF-16"?><a><b>\n 1.5, 2.5 </b></a>',
        ),
    ],
)
def test_only_the_chosen_values_change(form, wanted, before, after):
    assert edited(before, form, wanted) == after


@pytest.mark.parametrize(
    ("form", "wanted", "text", "message"),
    [
        ("key", {"a": "x"}, "a = 1\na = 2", "lines 1, 2"),
        ("key", {"a": "x"}, "a = 2 * pi", "one plain number"),
        ("key", {"a": "x"}, "a = (2)*pi", "one plain number"),
        ("key", {"a": "x"}, "a = 2 (1+b)", "one plain number"),
        ("key", {"a": "x"}, "in = out/*.dat\na = 3\nto = in/*/x\na 4", "lines 2, 4"),
        ("key", {}, 'title = "case, x = 5"\nmax x = 3', "no key"),
        ("namelist", {}, "&a v=1,2 v(2)=5 /", "whole and by component"),
        ("namelist", {}, "&a v=1, ,3 /", "2 numbers"),
        ("key", {"a": "x"}, "a = 1,5", "one plain number"),
        ("key", {"a": "x"}, "ab = 1", "no value at 'a'"),
        ("key", {"a": "x", "A": "n"}, "a = 1", "two entries"),
        ("namelist", {}, "&a x=1 /\n&b x=2 /", "group.key"),
        ("namelist", {}, "&a v=1,2,3 /", "2 numbers"),
        ("xml", {"/a": "x"}, "<a><b>1</b></a>", "no plain value"),
        ("xml", {"/a": "x"}, '<!DOCTYPE a [<!ENTITY e "1">]><a>&e;</a>', "entities"),
    ],
)
def test_an_ambiguous_place_is_refused(form, wanted, text, message):
    with pytest.raises(StudyError, match=message):
        edited(text, form, wanted)


@given(st.text(st.characters(min_codepoint=32, max_codepoint=0xD7FF)))
def test_any_word_stays_text_in_xml(word):
    root = etree.fromstring(edited("<a b='c'>d</a>", "xml", {"/a": "w", "/a/@b": "w"}, {"w": word}))
    assert (root.text or "", root.get("b")) == (word, word)


def test_dprepro():
    template = compile_dprepro("a = {x} \\{ { n } \\} 5% {x = 3} {seed = 4} {seed}", VALUES, ["{", "}"], None)
    assert fill(template, VALUES) == "a = 0.25 { 7 } 5% 0.25 4 4"
    with pytest.raises(StudyError) as caught:
        compile_dprepro("{x}\n% if x > 1:\n{x * 2}\n{% y = 1 %}\n{z}", VALUES, ["{", "}"], None)
    assert [problem.line for problem in caught.value.problems] == [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("text", "spec", "expected"),
    [
        ("#COLUMN_NAMES: t| y\n\n0 1\n1 5\n", {"column": "y", "time": "t", "pick": "all"}, [[0, 1], [1, 5]]),
        ('#COLUMN_NAMES: s| y\n#COLUMN_TYPES: S|V\n\n"a b" [3,9,4]\n', {"column": "y", "pick": "max"}, 9),
        ("#COLUMN_NAMES: y\n\n1.234567890\n", {"column": "y"}, "mark of a failed run"),
        ("title\n1 2 3\n4 5 6\n", {"row": 2, "time": 1, "pick": "all"}, [[1, 2, 3], [4, 5, 6]]),
        ("ymax 9\ny: 1.5, 2.5\n", {"row": "y", "pick": "mean"}, 2),
        ("f 1,5\n", {"row": "f"}, "decimal"),
        ("f 1 9 3 # step 10\nf 4 5 N\n", {"row": "f", "pick": "max"}, 9),
        ("2 1.234567890\n", {"row": 1}, "failed run"),
        ("1.5 G\n2.5 F\n", {"response": "g", "responses": ["f", "g"]}, "driver's order"),
        ("1,5 2,5\n", {"row": 1}, "decimal"),
        ("1.5 f\n2.5\n[ 1 2 ]\n", {"response": "g", "responses": ["f", "g"]}, 2.5),
        ("1.5 g\n2.5 f\n", {"response": "g", "responses": ["f", "g"]}, "driver's order"),
        ("1.5 f\n", {"response": "f", "responses": ["f", "g"]}, "1 values for 2"),
    ],
)
def test_result_files(write, text, spec, expected):
    value = read(str(write(text).parent), {"file": "file.txt", "pick": "last"} | spec)[0]
    assert expected in value if isinstance(expected, str) else value == expected


PARAMETERS = {
    "standard": "3 variables|0.25 x|steel grade|2 n|1 functions|1 ASV_1:f|1 derivative_variables|1 DVV_1:x|"
    "0 analysis_components|1 eval_id|0 metadata",
    "aprepro": '{ DAKOTA_VARS = 3 }|{ x = 0.25 }|{ grade = "steel" }|{ n = 2 }|{ DAKOTA_FNS = 1 }|{ ASV_1:f = 1 }|'
    "{ DAKOTA_DER_VARS = 1 }|{ DVV_1:x = 1 }|{ DAKOTA_AN_COMPS = 0 }|{ DAKOTA_EVAL_ID = 1 }|{ DAKOTA_METADATA = 0 }",
}


@pytest.mark.parametrize("form", PARAMETERS)
def test_a_dakota_driver(project, form):
    project.write("driver", '#!/bin/sh\nif grep -q 0.25 "$1"; then echo 4.5 f; else echo FAIL; fi > "$2"\n', True)
    model = {"command": "./driver", "dakota": form, "outputs": ["f"]}
    project.study(inputs={"x": UNIFORM, "grade": "steel", "n": 2}, model=model, steps=project.points(0.25, 0.5))
    results = project.run()
    assert (results.table("runs").f[0], results["runs"]["failed"]) == (4.5, 1)
    assert "the driver reports a failure" in results["runs"]["failures"][0]["reason"]
    lines = (project.out / "runs/0000/0000001/params.in").read_text().splitlines()
    assert "|".join(" ".join(line.split()) for line in lines) == PARAMETERS[form]
