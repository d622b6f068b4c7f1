import numpy as np
import pytest
from scipy import stats

from uqflow.numerics.ranks import positions, ranks, standardised

COLUMNS = np.random.default_rng(0).normal(size=(40, 3))


def test_positions_are_ordinal_ranks_from_zero():
    assert np.array_equal(positions(COLUMNS), stats.rankdata(COLUMNS, "ordinal", axis=0) - 1)


def test_ties_share_their_mean_rank():
    assert ranks(np.array([[5, 1], [3, 1], [5, 1], [9, 1]])).T.tolist() == [[1.5, 0, 1.5, 3], [1.5] * 4]


def test_nan_ranks_last_and_leaves_the_other_ranks():
    assert ranks(np.array([[2.0], [np.nan], [-np.inf], [np.nan]]))[:, 0].tolist() == [1, 2.5, 0, 2.5]


def test_the_layouts_on_which_the_last_bits_of_sums_depend():
    assert positions(COLUMNS).flags.f_contiguous
    assert ranks(COLUMNS).flags.c_contiguous


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_products_of_standardised_columns_are_correlations(scale):
    columns = standardised(scale * (COLUMNS + 3))
    assert columns.T @ columns == pytest.approx(np.corrcoef(COLUMNS.T))


def test_a_constant_column_has_no_correlation():
    assert np.isnan(standardised(np.full((7, 1), 0.1))).all()
