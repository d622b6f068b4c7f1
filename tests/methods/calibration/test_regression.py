"""The tests on residuals, against their textbook forms."""

import numpy as np
import pytest
from scipy import stats

from uqflow.methods.calibration.regression import Regression

X = np.linspace(0, 3, 12)
LINE = np.column_stack([np.ones(12), X])
Y = np.random.default_rng(3).standard_normal(12)


def squares_left(columns, values=Y):
    return np.sum((values - columns @ np.linalg.lstsq(columns, values)[0]) ** 2)


def test_each_test_has_its_level():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 40)[:12]
    values = []
    for _ in range(1000):
        regression = Regression(rng.standard_normal(12), np.column_stack([np.ones(12), x]), is_stated=False)
        serial = regression.serial(np.arange(11), np.arange(1, 12)).p
        added = regression.added_terms(x[:, None] ** [2, 3])
        values.append([serial, added, regression.group_offsets(np.arange(12) % 4)])
    assert all(stats.kstest(column, "uniform").pvalue > 0.01 for column in np.transpose(values))


def test_added_terms_is_the_f_test_of_two_nested_fits():
    more = X[:, None] ** [2, 3]
    small, large = squares_left(LINE), squares_left(np.hstack([LINE, more]))
    expected = stats.f.sf((small - large) / 2 / (large / 8), 2, 8)
    assert Regression(Y, LINE, is_stated=False).added_terms(more) == pytest.approx(expected)


def test_offsets_around_a_constant_are_the_analysis_of_variance():
    groups = np.arange(12) % 3
    expected = stats.f_oneway(*(Y[groups == group] for group in range(3))).pvalue
    assert Regression(Y, np.ones((12, 1)), is_stated=False).group_offsets(groups) == pytest.approx(expected)


def test_an_outlier_is_measured_against_the_fit_without_it():
    values = Y + 6 * (np.arange(12) == 9)
    rest, rest_values = np.delete(LINE, 9, axis=0), np.delete(values, 9)
    miss = values[9] - LINE[9] @ np.linalg.lstsq(rest, rest_values)[0]
    variance = squares_left(rest, rest_values) / 9 * (1 + LINE[9] @ np.linalg.solve(rest.T @ rest, LINE[9]))
    found = Regression(values, LINE, is_stated=False).outlier()
    assert found.row == 9
    assert found.size == pytest.approx(abs(miss) / np.sqrt(variance))
    assert found.p == pytest.approx(2 * 12 * stats.t.sf(found.size, 9))


def test_the_understatement_is_that_of_the_sandwich_estimate():
    bread = np.linalg.inv(LINE.T @ LINE)
    hat = LINE @ bread @ LINE.T
    errors = Y - hat @ Y
    sandwich = bread @ LINE.T @ np.diag(errors**2 / (1 - hat.diagonal())) @ LINE @ bread
    expected = np.sqrt(np.max(sandwich.diagonal() / (bread.diagonal() * (errors @ errors) / 10)))
    assert Regression(Y, LINE, is_stated=False).understatement(bread @ LINE.T) == pytest.approx(expected)
