import pytest

from uqflow.study.study import load_study


@pytest.fixture
def system_of():
    """The ``System`` of a study's ``process`` section."""

    def system_of(**process):
        return load_study(
            {"model": {"process": process}, "steps": {"p": {"rare_event": "graph_is"}}}
        ).model.ready.system

    return system_of
