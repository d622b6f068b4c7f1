"""A study: its file, its checks, its run and its results.

``study.load_study`` reads the ``document``, the inputs, the ``model_section`` and the ``steps``, whose methods come
from the ``registry``. ``engine`` then opens the results directory and the model, has ``attempt`` run each step in turn,
and saves what it gives through ``store``. ``results`` reads that back.
"""
