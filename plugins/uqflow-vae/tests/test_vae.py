import numpy as np
import pytest
from scipy import stats
from uqflow_vae.kernel import VaeKernel, VaeSettings

import uqflow


@pytest.mark.parametrize("prior", ["vamp", "mixture"])
def test_its_moves_jump_between_regions_and_keep_the_law(prior):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((3000, 6))
    points[:, 0] = stats.truncnorm(2, 9).rvs(3000, random_state=rng) * rng.choice([-1, 1], 3000)
    kernel, chains, sides = VaeKernel(VaeSettings(prior=prior, steps=200)), np.arange(3000), points[:, 0] > 0
    kernel.start(points, chains, rng)
    for _ in range(12):
        tried = kernel.move(points, chains, rng)
        points = np.where(np.abs(tried[:, :1]) > 2, tried, points)
    assert np.mean(sides != (points[:, 0] > 0)) > 0.3
    assert stats.kstest(np.abs(points[:, 0]), stats.truncnorm(2, 9).cdf).pvalue > 0.001
    assert stats.kstest(points[:, 1:].ravel(), "norm").pvalue > 0.001


def test_in_a_study(tmp_path):
    step = {
        "rare_event": "subset",
        "kernel": "vae",
        "kernel_options": {"steps": 200},
        "event": "abs(y) > 3",
        "size": 3000,
    }
    inputs = {"x": {"distribution": "normal", "mean": 0, "std": 1, "size": 6}}
    found = uqflow.run({"inputs": inputs, "model": {"formula": "x[0]"}, "steps": {"p": step}}, out=tmp_path)["p"]
    assert found["converged"]
    assert found["probability"] == pytest.approx(2 * stats.norm.sf(3), rel=0.35)
