import pytest

import uqflow


@pytest.fixture
def calibrate(write, tmp_path):
    """The fields of one calibration step, on a table with these columns."""

    def calibrate(inputs, model, columns, parameters, method="least_squares", **options):
        rows = "".join(",".join(map(str, row)) + "\n" for row in zip(*columns.values(), strict=True))
        step = {"calibration": method, "observations": str(write(",".join(columns) + "\n" + rows))}
        step["parameters"] = parameters
        if method == "bayesian":
            step["size"] = 400
        model = {"formula": model} if isinstance(model, str) else model
        study = {"inputs": inputs, "model": model, "steps": {"c": step | options}}
        return uqflow.run(study, out=tmp_path / "out", report=False)["c"]

    return calibrate
