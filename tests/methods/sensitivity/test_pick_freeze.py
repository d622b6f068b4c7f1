"""The estimators of Sobol indices, against SciPy's on the same runs."""

import numpy as np
import pytest
from scipy import stats

from uqflow.methods.sensitivity.indices import half_widths, ratio
from uqflow.methods.sensitivity.pick_freeze import PickFreeze


def test_indices_agree_with_scipys_on_the_same_runs():
    design = PickFreeze({"a": [0], "b": [1], "c": [2]}, second_order=False, stochastic=False)
    a, b = np.hsplit(stats.qmc.Sobol(6, seed=0).random(4096), 2)
    x = np.where(design.taken_from_b(3), b[:, None], a[:, None])
    values = x[..., 0] + 3 * x[..., 0] * x[..., 1] + x[..., 2] ** 2
    ours = design.indices(values[:, :, None], np.ones(4096), None)
    runs = {"f_A": values[None, :, 0], "f_B": values[None, :, 1], "f_AB": values.T[2:, None]}
    theirs = stats.sobol_indices(func={key: part - values.mean() for key, part in runs.items()}, n=4096)
    assert list(ours["first"].values()) == pytest.approx(theirs.first_order, abs=2e-3)
    assert list(ours["total"].values()) == pytest.approx(theirs.total_order, abs=2e-3)


def test_the_influences_give_the_jackknifes_error():
    rng = np.random.default_rng(0)
    variances = rng.exponential(size=2000)
    terms = (variances * rng.random(2000))[:, None]
    without_each = (terms.sum() - terms[:, 0]) / (variances.sum() - variances)
    error = without_each.std() * np.sqrt(1999)
    assert half_widths(ratio(terms, variances).influence)[0] == pytest.approx(1.96 * error, rel=0.02)
