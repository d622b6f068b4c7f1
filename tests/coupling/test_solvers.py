"""The studies on real solvers, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, flowrate, needs

import uqflow


def run(name, out, size):
    steps = {"runs": {"design": "lhs", "size": size}}
    return uqflow.run(ROOT / "studies" / name, out=out, overrides={"steps": steps}, report=False).table("runs")


def test_flowrate(tmp_path):
    table = run("flowrate", tmp_path, 500)
    assert np.allclose(table.flow, flowrate(**table.drop(columns=["flow", "status"])), rtol=1e-13)
    assert table.flow.std() == pytest.approx(45.6, rel=0.05)


@needs("ngspice")
def test_circuit(tmp_path):
    table = run("circuit", tmp_path, 6)
    tau = table.resistance * table.capacitance
    assert np.allclose(table.delay, tau * np.log(table.supply / (table.supply - 2.5)), rtol=1e-3, atol=0)
    curves = pd.read_csv(tmp_path / "details/runs.series.voltage.csv")
    rows = curves.row - 1
    exact = table.supply.values[rows] * (1 - np.exp(-curves.time / tau.values[rows]))
    assert np.allclose(curves.value, exact, atol=2e-3)
    assert np.allclose(curves.groupby("row").time.max(), 4e-3)


@needs("ccx")
def test_cantilever(tmp_path):
    table = run("cantilever", tmp_path, 6)
    assert np.allclose(table.sag, 4 * table.load * 1000**3 / (table.young * table.width * table.height**3), rtol=0.01)


@needs("ccx")
def test_calculix_reads_a_load_whose_repr_is_too_long(tmp_path):
    overrides = {"inputs.load": 1.2500000000000012e-05, "steps": {"runs": {"design": "srs", "size": 1}}}
    table = uqflow.run(ROOT / "studies/cantilever", out=tmp_path, overrides=overrides, report=False).table("runs")
    assert table.sag[0] == pytest.approx(1.25e-5 * 4e9 / (table.young * table.width * table.height**3)[0], rel=0.01)
