"""One run of a solver or of a Python function: its decks, its commands, and the reading of its outputs."""
