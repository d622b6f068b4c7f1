from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from helpers import NORMAL

AWKWARD = [0.30000000000000004, 0.000123456789012345678, 0.9127555772777217, 1.2345678901234567e-300, 5e-324]
"""The default parser of pandas 2 drops the last digits of a long decimal, and is off by a bit or more on others."""


@pytest.mark.filterwarnings("error:.*float_precision")
def test_a_table_gives_back_every_double_exactly(project):
    rng = np.random.default_rng(0)
    values = [*AWKWARD, *(rng.standard_normal(500) * 10.0 ** rng.integers(-30, 30, 500)).tolist()]
    project.study(inputs={"x": NORMAL}, model={"formula": "x / 3"}, steps=project.points(*values))
    table = project.run().table("runs")
    assert list(table.x) == values
    assert list(table.y) == [value / 3 for value in values]


@pytest.mark.filterwarnings("ignore:.*float_precision")
@pytest.mark.parametrize(("version", "asked"), [("2.2.3", "round_trip"), ("3.0.0rc1", "round_trip"), ("3.10.0", None)])
def test_a_pandas_with_an_inexact_default_is_asked_for_round_trips(project, monkeypatch, version, asked):
    project.study(inputs={"x": NORMAL}, model={"formula": "x"}, steps=project.points(0.1, 0.2))
    results = project.run()
    monkeypatch.setattr(pd, "__version__", version)
    monkeypatch.setattr(pd, "read_csv", Mock(wraps=pd.read_csv))
    results.table("runs")
    assert pd.read_csv.call_args.kwargs.get("float_precision") == asked
