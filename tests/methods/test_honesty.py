"""A quick, seeded slice of the audit in benchmarks/honesty.py."""

from dataclasses import replace

import pytest
from audit import all_cells
from audit.cell import MOST_BENIGN_WARNINGS, MOST_SILENT_MISSES, Tally, measure, near, within
from scipy import stats

from uqflow.study import registry

CELLS = {cell.name: cell for cell in all_cells()}
JUDGED = sorted({cell.method for cell in CELLS.values()})
SLOW = ("auto", "bayesian", "active_kriging", "extreme", "ego", "neural_network", "graph_is", "kriging", "hsic")
"""Of these, only every few cells are run."""


def chance_allows(repeats, rate):
    return stats.binom.isf(0.001, repeats, rate)


def test_every_method_is_in_some_cell():
    steps = [step for cell in CELLS.values() for step in cell.study["steps"].values()]
    used = {f"{key}.{value}" for step in steps for key, value in step.items()}
    assert set(registry.BUILT_IN) - used == {"design.factorial", "design.oat"}  # these give points, and no number


@pytest.mark.parametrize("method", JUDGED)
def test_a_methods_cells_run_to_a_report_and_are_seldom_wrong_in_silence(method):
    cells = [cell for cell in CELLS.values() if cell.method == method]
    slow = [cell for cell in cells if any(word in cell.name.partition(":")[0] for word in SLOW)]
    quick = [cell for cell in cells if cell not in slow]
    chosen = quick[:: 1 + len(quick) // 12] + slow[1 :: 1 + len(slow) // 2]
    if method in ("rare_event.auto", "quantile.extreme"):  # several seconds each
        chosen = chosen[:1]
    tallies = [measure(cell, [seed], report=True) for seed, cell in enumerate(chosen)]
    assert sum(tally.worst for tally in tallies) <= chance_allows(len(chosen), MOST_SILENT_MISSES)


@pytest.mark.parametrize(
    "name",
    [
        "propagation.statistics (srs 30): skewed",
        "propagation.statistics (sobol 8 x 32): skewed input",
        "propagation.statistics (lhs 60): a radius of 50 inputs",
        "sensitivity.sobol (of): threshold",
        "sensitivity.morris: smooth",
    ],
)
def test_a_cell_over_repeats(name):
    tally = measure(CELLS[name], range(40))
    assert tally.worst <= chance_allows(40, 0.05)
    if CELLS[name].benign:
        assert tally.warned <= 40 * MOST_BENIGN_WARNINGS


def test_the_audit_tells_a_silent_miss_from_a_warned_one_and_from_a_needless_warning():
    wrong = [near("outputs.y.std", 100), within("outputs.y.mean", "outputs.y.mean_interval", 100)]
    smooth, failing = (CELLS[f"propagation.statistics (lhs 60): {feature}"] for feature in ("smooth", "failures"))
    assert measure(replace(smooth, claims=wrong), range(2)).silent_misses == {"outputs.y.std": 2, "outputs.y.mean": 2}
    tally = sum((measure(replace(failing, claims=claims), [0]) for claims in (wrong, [])), Tally())
    assert (tally.worst, tally.warned, tally.needless) == (0, 2, 1)
