"""The vae kernel of subset simulation, after [Bouafia, algorithm 3]."""
