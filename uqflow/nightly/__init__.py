"""Nightly regression: baselines, and checks of fresh runs against them. The scheme is uqflow's own.

Recording. While a study runs, ``recording`` keeps a bounded account of each step's runs (``columns``, ``blocks``), and
``followed`` picks the numbers of its result. Together they are a ``snapshot``, which a baseline holds as JSON.

Checking. ``compare`` goes through the steps. ``step_runs`` compares a step's runs with the baseline's: one by one
where the points are the same (``same_points``), else by statistical tests (``samples``). What they show is the
``grounds`` on which ``step_results`` then judges how far each result has moved (``moves``, ``move_errors``).

Verdict. A certain difference is a finding at once. A statistical test only leaves its p-value, and ``findings`` judges
all those of the suite together, which bounds the chance of a false alarm. ``suite`` runs all this, and ``publish``
writes the pages.
"""
