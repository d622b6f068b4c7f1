"""Running a solver or a Python function once for each point, on Dask workers, and keeping every finished run.

The path of one run, first in the driver, which is the ``uqflow run`` process:

1. A method calls ``model.LaunchedModel`` on an array of points. It looks each up in the ledger (``uqflow.ledger``), and
   makes a request for the rest. The study's one ``executor`` takes the requests of all its steps and models.
2. ``dispatch`` takes the most urgent points from the ``run_queue``, puts them into batches, writes each batch to a
   journal on the shared disk, and submits a Dask task for it to a free slot. The workers come from one of the
   ``backends``: this machine, the jobs of a batch system, the nodes of the job that we are in, or a running cluster.

Then on a worker:

3. ``worker.task`` passes the journal's name to a ``worker.runner`` process, of which each slot has one.
4. The runner claims the journal, has ``uqflow.coupling`` make the run, and appends its outcome to the journal.

And in the driver again:

5. ``pending`` follows the batch, by the task's answer or else by its journal, and moves the outcome into the ledger.
   If the worker died first, ``dispatch`` queues the run again, and ``losses`` keeps count.
6. Once every point has a run, ``assembly`` makes the arrays that the method gets.

A vectorised function takes none of these steps: ``recorded_blocks`` calls it in the driver.

In this package a *batch* is the runs of one task, and a *job* is always a batch system's.
"""
