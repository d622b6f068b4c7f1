import subprocess
import sys

from helpers import UNIFORM

# In a process of its own, since pandas looks for pyarrow once, when it is imported.
WITHOUT_PYARROW = "import sys; sys.modules['pyarrow'] = None; from uqflow.cli import main; main()"


def test_without_pyarrow_export_says_what_to_install(project):
    project.study(inputs={"x": UNIFORM}, model={"formula": "x"}, steps={"runs": {"design": "srs", "size": 3}})
    project.run()
    command = [sys.executable, "-c", WITHOUT_PYARROW, "export", project.out, "runs", "a.parquet"]
    done = subprocess.run(command, cwd=project.folder, capture_output=True, text=True)
    assert done.returncode == 2
    assert "pip install pyarrow" in done.stderr
    assert not list(project.folder.glob("*parquet*"))
