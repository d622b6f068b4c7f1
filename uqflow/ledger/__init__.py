"""The record of every finished run, which is what lets a study resume without running anything twice.

The path of one run:

1. ``fingerprint`` gives it a key: a digest of the model (its commands, decks and files) and of the run's inputs.
2. The driver, which is the ``uqflow run`` process, looks that key up in the ``ledger``. If it is there, nothing runs.
3. Otherwise the driver writes the run, with the others of its batch, into a ``journal``. A runner on some worker claims
   that file, and appends the run's ``outcome`` as soon as it ends. From then on the run survives any crash.
4. The driver copies the outcome into the ledger, and only then deletes the journal.

Only the driver writes the ledger, and ``lock`` allows one driver in a results directory; others read it by a
``survey``. Runners import ``fingerprint``, ``journal``, ``lock`` and ``outcome``, so importing those must load the
standard library alone.
"""
