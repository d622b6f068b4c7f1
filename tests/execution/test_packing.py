"""What a Slurm job has, and how runs are fitted onto it. No Slurm is needed."""

import math
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from uqflow.execution.backends import packing, slurm_job
from uqflow.execution.backends.slurm_job import NodeSize
from uqflow.execution.options import Execution
from uqflow.execution.pacing import Pace


def nodes(*cores, memory=math.inf):
    return {f"n{index}": NodeSize(count, memory) for index, count in enumerate(cores)}


def needing(cores, nodes=1, **more):
    return Execution(backend="allocation", cores_per_run=cores, nodes_per_run=nodes, **more)


@given(st.lists(st.integers(1, 12), min_size=1, max_size=6), st.integers(1, 4), st.integers(1, 3))
def test_placing_runs_one_by_one_reaches_the_bound_and_overfills_no_node(cores, per_node, spanned):
    sizes, execution = nodes(*cores), needing(per_node * spanned, spanned)
    taken, runs = Counter(), 0
    while chosen := packing.choose(execution, sizes, taken, tightly=False):
        assert list(chosen.values()) == [per_node] * spanned
        taken.update(chosen)
        runs += 1
    assert runs == packing.most_runs(execution, sizes.values())
    assert all(taken[name] <= size.cores for name, size in sizes.items())


def test_a_large_node_cannot_be_its_own_partner():
    assert packing.most_runs(needing(2, 2), nodes(64, 2, 1).values()) == 3


def test_small_runs_leave_a_whole_node_to_a_larger_model():
    sizes, taken = nodes(8, 8), Counter()
    for _ in range(4):
        taken.update(packing.choose(needing(2), sizes, taken, tightly=True))
    assert packing.choose(needing(8), sizes, taken, tightly=True) == {"n1": 8}


def test_memory_counts_only_where_the_study_states_it():
    sizes = nodes(16, memory=8 << 30).values()
    assert packing.most_runs(needing(1), sizes) == 16
    assert packing.most_runs(needing(1, memory="2GB"), sizes) == 4
    assert packing.most_runs(needing(1, memory="9GB"), sizes) == 0


def test_slurms_notations():
    assert slurm_job.cores_by_node("72(x2),36") == [72, 72, 36]
    times = ["0:59", "1:02:03", "2-00:00:01", "UNLIMITED", "INVALID"]
    assert list(map(slurm_job.seconds_in, times)) == [59, 3723, 172801, math.inf, 0]


@pytest.mark.parametrize(
    ("pace", "enough", "too_little"),
    [
        (Pace(timeout=None, longest=100, typical=90), 153, 151),
        (Pace(timeout=110, longest=100, typical=90), 113, 111),
        (Pace(timeout=None, longest=100), 101, 99),  # a job's first runs
        (Pace(timeout=9999, longest=None), 1, 0),  # nothing is known, and a timeout may be far too generous
    ],
)
def test_the_time_that_a_run_needs(pace, enough, too_little):
    assert pace.fits(enough)
    assert not pace.fits(too_little)


def test_outside_a_job(project, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    project.solver(execution={"backend": "allocation"})
    result = project.cli("run", "study.yaml", "--no-report")
    assert result.exit_code == 3
    assert "this is in none; use `uqflow submit STUDY --nodes N`" in result.output
    assert not project.lines()
