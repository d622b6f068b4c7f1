"""Running a solver or a Python function once a point, on Dask workers, and keeping every finished run.

``model`` looks points up in the ``ledger`` and gives the rest to ``dispatch``, which sends batches to the workers of
a backend. There a ``task`` hands each batch to a ``runner`` process, which writes what happens in a ``journal``.
The modules that a runner imports use the standard library alone, so that it starts at once and stays small.
"""
