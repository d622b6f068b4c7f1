"""The language of formulas, events and constraints: its grammar, and its evaluation on arrays."""
