"""Importance sampling: proposals tuned by cross-entropy, or guided by a surrogate."""
