"""The released keys of `details` and `levels`, in their order."""

import pytest
from helpers import NORMAL, compute

from uqflow.methods.rare_events.auto.network_route import Round
from uqflow.methods.rare_events.details import as_entries

DESIGN_POINT = ["design_point", "importance", "approximation"]
WEIGHTS = ["effective_size", "largest_weight"]


@pytest.mark.parametrize(
    ("step", "details", "levels"),
    [
        ({"rare_event": "form"}, ["index", "check", *DESIGN_POINT], []),
        ({"rare_event": "sorm", "size": 100}, [*WEIGHTS, "index", "form", "curvatures", *DESIGN_POINT], []),
        ({"rare_event": "subset", "budget": 500}, [], ["margin above", "probability", "points", "acceptance"]),
        ({"rare_event": "cross_entropy", "budget": 500}, WEIGHTS, ["points", "in the event", "effective points"]),
        ({"rare_event": "auto", "budget": 1000, "event": "y > 0"}, ["route", "why", "directions", "regions"], []),
    ],
)
def test_keys(step, details, levels):
    found = compute({"a": NORMAL, "b": NORMAL}, "a + b", {"p": {"event": "y > 4"} | step})["p"]
    assert list(found.details) == details
    assert [key for level in found.levels[:1] for key in level] == levels


def test_keys_of_a_round_of_the_network():
    assert list(as_entries(Round(100, 1e-3, 0.1, 0.2))) == ["runs", "probability", "cv", "network's error"]
