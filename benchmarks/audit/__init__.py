"""The cells of the audit that `benchmarks/honesty.py` runs. Each module named in FAMILIES has a list CELLS."""

from importlib import import_module
from pathlib import Path

FAMILIES = sorted({path.stem for path in Path(__file__).parent.glob("*.py")} - {"__init__", "cell", "features"})


def all_cells(families=FAMILIES):
    return [cell for family in families for cell in import_module(f"audit.{family}").CELLS]
