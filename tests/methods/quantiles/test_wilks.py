import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, compute, refusal
from scipy import stats

X = {"x": UNIFORM}


def on_sample(size, formula="x", seed=0, **options):
    steps = {
        "runs": {"design": "srs", "size": size, "quality": False},
        "q": {"quantile": "wilks", "of": "runs"} | options,
    }
    results = compute(X, formula, steps, seed)
    return results["q"], np.sort(results["runs"].sample.points[:, 0])


@pytest.mark.parametrize(("size", "rank"), [(59, 59), (92, 92), (93, 92), (124, 122), (200, 196)])
def test_published_ranks(size, rank):
    bound, ordered = on_sample(size)
    assert (bound.rank, bound.value) == (rank, ordered[rank - 1])
    assert bound.achieved_confidence == pytest.approx(stats.binom.cdf(rank - 1, size, 0.95))
    lower, _ = on_sample(size, side="lower")
    assert lower.value == ordered[size - rank]


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({}, 59),
        ({"order": 2}, 93),
        ({"order": 3}, 124),
        ({"side": "both"}, 93),
        ({"level": 0.99, "confidence": 0.99}, 459),
    ],
)
def test_its_own_sample_is_the_smallest(options, size):
    bound = compute(X, "x", {"q": {"quantile": "wilks"} | options})["q"]
    assert bound.size == len(bound.sample) == size


@pytest.mark.parametrize("side", ["upper", "lower", "both"])
def test_the_confidence_holds_over_repeats(side):
    bounds = [on_sample(30, seed=seed, level=0.7, confidence=0.8, side=side)[0] for seed in range(400)]
    share = {"upper": lambda v: v, "lower": lambda v: 1 - v, "both": lambda v: v[1] - v[0]}[side]
    held = sum(share(bound.value) >= 0.7 for bound in bounds)
    assert stats.binomtest(int(held), 400, bounds[0].achieved_confidence).pvalue > 0.001


def test_several_outputs_hold_together():
    step = {"q": {"quantile": "wilks", "output": ["a", "b"], "level": 0.8, "confidence": 0.7}}
    bounds = [compute({"u": UNIFORM, "v": UNIFORM}, {"a": "u", "b": "v"}, step, seed)["q"] for seed in range(400)]
    held = sum(bound.value["a"] * bound.value["b"] >= 0.8 for bound in bounds)
    assert stats.binomtest(int(held), 400, bounds[0].achieved_confidence, "less").pvalue > 0.001
    assert held < 320
    assert compute(X, {"a": "x", "b": "x"}, {"q": {"quantile": "wilks", "output": ["a", "b"]}})["q"].size == 93


def test_failed_runs_count_as_the_worst_case():
    bound, ordered = on_sample(1000, "x + 0 * sqrt(x - 0.01)")
    failed = (ordered < 0.01).sum()
    assert bound.failed == failed > 0
    assert bound.value == ordered[bound.rank - 1 + failed]
    bound, _ = on_sample(59, "sqrt(x - 0.3)")
    assert bound.value is None
    assert "no finite bound" in bound.warnings[0]


@pytest.mark.parametrize(("design", "size", "message"), [("srs", 58, "at least 59"), ("lhs", 200, "independent runs")])
def test_refusals(design, size, message):
    assert message in refusal(
        X, "x", {"runs": {"design": design, "size": size}, "q": {"quantile": "wilks", "of": "runs"}}
    )


@pytest.mark.parametrize(("size", "level", "rank"), [(200, 0.95, 190), (100, 0.07, 7), (10, 0.95, 10)])
def test_the_empirical_quantile(size, level, rank):
    steps = {"runs": {"design": "lhs", "size": size}, "q": {"quantile": "empirical", "of": "runs", "level": level}}
    results = compute(X, "x", steps)
    assert results["q"].value == np.sort(results["runs"].sample.points[:, 0])[rank - 1]
    assert bool(results["q"].warnings) == (size == 10)


def test_the_empirical_interval_holds_over_repeats():
    steps = {
        "runs": {"design": "srs", "size": 150, "quality": False},
        "q": {"quantile": "empirical", "of": "runs", "level": 0.9},
    }
    intervals = np.array([compute({"x": NORMAL}, "x", steps, seed)["q"].interval for seed in range(300)])
    assert 0.93 < np.mean((intervals[:, 0] < 1.28155) & (intervals[:, 1] > 1.28155)) < 0.995
