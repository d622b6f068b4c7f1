def model(a, b):
    return {"y": a + b, "loss": (a - 1) ** 2 + (b + 0.5) ** 2}
