"""Which of a method's options name other steps."""

from typing import Literal

import pytest
from helpers import UNIFORM
from pydantic import Field

import uqflow
from uqflow.plugin import Method, Of, StepName
from uqflow.study import registry
from uqflow.study.study import load_study


class Compare(Method):
    of: Of | None = None
    against: StepName = "runs"
    test: str = "ks"


class Untyped(Method):
    of: str


class Pool(Method):
    tables: list[StepName] = Field(default_factory=list)
    model: Literal["more", "less"] = "more"


@pytest.fixture
def order(monkeypatch):
    def order(method, **options):
        built_in = registry.load
        monkeypatch.setattr(registry, "load", lambda *name: method if name[1] == "fit" else built_in(*name))
        design = {"design": "srs", "size": 5}
        steps = {"it": {"propagation": "fit"} | options, "runs": design, "more": design}
        study = load_study({"inputs": {"x": UNIFORM}, "model": {"formula": "x"}, "steps": steps})
        return [step.name for step in study.steps]

    return order


def test_an_option_called_test_need_not_be_a_step(order):
    assert order(Compare, test="ks") == ["runs", "it", "more"]


def test_an_option_of_any_name_is_a_step_by_its_type(order):
    assert order(Compare, against="more") == ["more", "it", "runs"]


@pytest.mark.parametrize("key", ["of", "against"])
def test_a_misspelt_step_is_refused(order, key):
    with pytest.raises(uqflow.StudyError, match=rf"steps\.it\.{key}.*runs"):
        order(Compare, **{key: "rnus"})


def test_a_plugin_of_the_first_release_keeps_its_order(order):
    assert order(Untyped, of="more") == ["more", "it", "runs"]


def test_a_plugin_of_the_first_release_still_has_a_misspelt_step_refused(order):
    with pytest.raises(uqflow.StudyError, match=r"steps\.it\.of.*runs"):
        order(Untyped, of="rnus")


def test_a_choice_of_words_is_no_step_even_if_one_has_its_name(order):
    assert order(Pool, model="more") == ["it", "runs", "more"]


def test_a_list_names_several_steps(order):
    assert order(Pool, tables=["more", "runs"]) == ["more", "runs", "it"]
    with pytest.raises(uqflow.StudyError, match=r"steps\.it\.tables.*runs"):
        order(Pool, tables=["more", "rnus"])
