"""The ``.metamodel.npz`` file."""

import json

import numpy as np
import pytest
from helpers import ROOT

import uqflow


@pytest.mark.parametrize("step", ["kriging", "chaos", "polynomial", "network"])
def test_a_file_of_format_2_is_written_back_as_it_was(tmp_path, step):
    """So a class or a field that is renamed in the code keeps its stored name."""
    stored = ROOT / f"tests/stored/format-2/out/{step}.metamodel.npz"
    uqflow.Metamodel.load(stored).save(tmp_path / "again.npz")
    with np.load(stored) as before, np.load(tmp_path / "again.npz") as after:
        assert after.files == before.files
        assert [name for name in before.files if not np.array_equal(after[name], before[name])] == []


@pytest.mark.parametrize(
    "description",
    [
        np.array([{"format": 1}], dtype=object),
        np.array(json.dumps({"format": 2, "metamodel": {"kind": "Path", "fields": {}}})),
    ],
    ids=["a pickle", "an unknown class"],
)
def test_only_known_classes_are_loaded(tmp_path, description):
    np.savez(tmp_path / "m.npz", description=description)
    with pytest.raises(uqflow.StudyError, match="not a metamodel"):
        uqflow.Metamodel.load(tmp_path / "m.npz")
