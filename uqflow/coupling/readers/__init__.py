"""Reading outputs from the files that a solver leaves.

``reading.read`` is the way in. It calls one of the ``by_...`` functions, which streams through the file and yields a
``Found`` for each place that should hold a value, and a ``ReadWarning`` for each line that it was unsure of. ``choice``
then applies the study's ``pick`` to them.
"""
