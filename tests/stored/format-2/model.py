import math


def model(x, grade, k):
    if x > 0.9:
        return {"y": float("nan"), "curve": [x, x, x], "wear": 0.0}
    return {"y": 1 + 2 * x + (grade == "b"), "curve": [x, 2 * x, 3 * x], "wear": math.log(k)}
