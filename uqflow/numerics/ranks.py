"""Ranks and correlations of columns, without the second that ``scipy.stats`` takes to load."""

from __future__ import annotations

import numpy as np

from uqflow.numerics.arrays import Array


def positions(columns: Array) -> Array:
    """Each value's place in its column, from 0; ties are broken by row."""
    order = np.argsort(np.ascontiguousarray(columns.T), axis=1)
    places = np.empty_like(order)
    np.put_along_axis(places, order, np.arange(len(columns)), axis=1)
    return places.T


def ranks(columns: Array) -> Array:
    """The same, with tied values sharing their mean place."""
    result = np.empty(columns.shape)
    for index, column in enumerate(columns.T):
        _, where, counts = np.unique(column, return_inverse=True, return_counts=True)
        result[:, index] = (np.cumsum(counts) - (counts + 1) / 2)[where]
    return result


def standardised(columns: Array) -> Array:
    """With mean 0 and length 1, so that products of columns are correlations; NaN where a column is constant."""
    centred = columns - columns[0]
    with np.errstate(all="ignore"):
        centred = centred / np.abs(centred).max(axis=0)
        centred -= centred.mean(axis=0)
        return centred / np.linalg.norm(centred, axis=0)
