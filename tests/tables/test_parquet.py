import sys

from helpers import UNIFORM


def test_without_pyarrow_export_says_what_to_install(project, monkeypatch):
    project.study(inputs={"x": UNIFORM}, model={"formula": "x"}, steps={"runs": {"design": "srs", "size": 3}})
    project.run()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    done = project.cli("export", project.out, "runs", "a.parquet")
    assert done.exit_code == 2
    assert "pip install pyarrow" in done.output
    assert not list(project.folder.glob("*parquet*"))
