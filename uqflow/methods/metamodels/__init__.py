"""Metamodels: cheap stand-ins for the model, fitted to a table of runs."""
