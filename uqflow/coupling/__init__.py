"""One run of a solver or of a Python function: its decks, its commands, and the reading of its outputs.

Once, in the driver, as the study is read:

1. ``prepare`` checks the study's ``options`` and makes a ``run_config.RunConfig``, which is plain data. On the way,
   ``decks`` and ``command`` cut each text into a template with markers for the inputs, and ``programs`` finds the files
   that go into the model's fingerprint.

Then for each run, in a runner process on a worker (see ``uqflow.execution``):

2. ``solver_run`` makes the run's directory, copies the staged files, and fills the templates with the run's inputs.
3. ``supervisor`` starts each command, waits for it, and ends whatever it leaves running.
4. ``readings`` applies the ``readers`` to the files that the solver left, and ``RunConfig.judge`` says from what they
   read whether the run has failed. The result is an ``Outcome``, which the runner records; unless
   ``disk_check`` finds that the disk was at fault.

For a Python function, ``function_run`` takes the place of 2 to 4: it sends the inputs to a ``function_host`` process.

Importing the modules of steps 2 to 4 must load the standard library alone, so that a runner starts at once and stays
small. A *process* here is always one of the operating system.
"""
