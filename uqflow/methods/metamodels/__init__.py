"""Metamodels: cheap stand-ins for the model, fitted to a table of runs.

From the smallest part to the whole:

- a ``ScalarPredictor`` (``predictor.py``) predicts one number: a Gaussian process, a polynomial expansion, a network;
- a ``ScalarFit`` (``training.py``) is such a predictor with its cross-validation, as a method's ``fit`` returns it;
- an ``OutputPredictor`` (``predictor.py``) predicts one output: a scalar, or a series from its principal components;
- a ``FittedMetamodel`` (``fitted.py``) predicts every output. Later steps evaluate it, and ``storage.py`` saves it.

``MetamodelMethod`` (``metamodel.py``) is the step that builds all these. Python users call ``uqflow.Metamodel``.
"""
