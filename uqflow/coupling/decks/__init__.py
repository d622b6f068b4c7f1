"""Input decks: finding the places of the inputs' values in them, and filling those for a run."""
