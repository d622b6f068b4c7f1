"""The method that chooses its own route to a probability."""
