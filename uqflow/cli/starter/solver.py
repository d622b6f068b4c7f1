"""Stands in for your solver: it reads a deck and prints its results. It knows nothing of uqflow."""

import sys

with open(sys.argv[1]) as deck:
    pairs = [line.split("=") for line in deck if "=" in line and not line.startswith("#")]
beam = {key.strip(): float(value) for key, value in pairs}

inertia = beam["width"] * beam["height"] ** 3 / 12
print("tip sag    =", beam["load"] * beam["length"] ** 3 / (3 * beam["young"] * inertia))
print("max stress =", beam["load"] * beam["length"] * beam["height"] / (2 * inertia))
