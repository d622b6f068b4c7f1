"""Systems of components that fail and are repaired over time: piecewise deterministic Markov processes."""
