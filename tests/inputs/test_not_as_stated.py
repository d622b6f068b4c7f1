"""Inputs that would not be what the study seems to say."""

import numpy as np
import pytest
from helpers import NORMAL, compute
from scipy import stats

from uqflow.study.study import load_study


def study(inputs, **more):
    return load_study({"inputs": inputs, "steps": {"d": {"design": "srs", "size": 1, "evaluate": False}}, **more})


def binary(share):
    return {"distribution": "discrete", "values": [0, 1], "weights": [1 - share, share]}


MEANT = {
    "formula": ["2 * width", "width/2", "2*widht", "sqrt(2)", "1/3", "-width", "width", "=2*width", "{{ width }}"],
    "law": ["normal(0, 1)", "N(10, 2)", "Uniform[0, 1]", "10 +/- 2", "0..1", "np.random.normal(0, 1)"],
    "number": ["1e3 N", "210 GPa", "10mm", "5%", "9.81 m/s2", "1,000.5"],
}
WORDS = ["steel", "k-epsilon", "mesh/fine", "../a.inp", "2024-01-31", "316L", "6061-T6", "v(out)", "*.dat", "1.2.3"]
WORDS += ["304 stainless", "normal", "01:30:00", "4.7k", "1 0 0", "2D", "width-first", "uniform (0 0 0)", "C3D8", "e"]


@pytest.mark.parametrize(("kind", "text"), [(kind, text) for kind, texts in MEANT.items() for text in texts])
def test_a_constant_that_reads_as_something_else(kind, text):
    (warning,) = study({"width": NORMAL, "height": text}).warnings
    assert f"height is the text '{text}'" in warning
    assert f"If it is a {kind}" in warning


def test_ordinary_words_and_paths():
    assert not study({"width": NORMAL} | {f"c{n}": word for n, word in enumerate(WORDS)}).warnings


def test_a_rank_correlation_that_no_law_can_give():
    """With a share p of ones it is at most sqrt(3 p (1 - p))."""
    (warning,) = study({"a": NORMAL, "b": binary(0.05)}, correlation=[["a", "b", 0.7]]).warnings
    assert "a and b 0.30, not 0.7" in warning
    assert f"more than {np.sqrt(3 * 0.05 * 0.95):.2f}" in warning


@pytest.mark.parametrize(
    ("a", "b", "stated"), [(NORMAL, binary(0.5), 0.7), (binary(0.05), NORMAL, -0.3), (binary(0.3), binary(0.4), 0.5)]
)
def test_ties_are_allowed_for(a, b, stated):
    loaded = study({"a": a, "b": b}, correlation=[["a", "b", stated]])
    points = loaded.inputs.sample(100_000, np.random.default_rng(0))
    assert stats.spearmanr(points).statistic == pytest.approx(stated, abs=0.012)
    assert not loaded.warnings


def test_a_correlation_that_is_nearly_met_keeps_its_copula():
    loaded = study(
        {"a": NORMAL, "b": {"distribution": "discrete", "values": [*range(6)]}}, correlation=[["a", "b", 0.5]]
    )
    assert loaded.inputs.copulas[0].correlation[0, 1] == 2 * np.sin(np.pi / 12)
    assert not loaded.warnings


def test_ties_under_another_copula():
    group = {"g": {"copula": "clayton", "tau": 0.6, "inputs": ["a", "b"]}}
    (warning,) = study({"a": NORMAL, "b": binary(0.05)}, copulas=group).warnings
    assert "Kendall's tau of a and b 0.1" in warning


@pytest.mark.parametrize("b", [NORMAL, binary(0.5)])
def test_a_random_design_is_as_good_as_the_random_references(b):
    steps, pairs = {"d": {"design": "srs", "size": 100}}, [["a", "c", 0.9]]
    quality = compute({"a": NORMAL, "b": b, "c": NORMAL}, "a", steps, correlation=pairs)["d"].quality
    assert quality["mst_mean"] == pytest.approx(np.mean(quality["reference"]["random"]["mst_mean"]), rel=0.12)
