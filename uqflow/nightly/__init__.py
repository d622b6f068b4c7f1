"""Nightly regression: baselines, and checks of fresh runs against them."""
