"""Reading outputs from the files that a solver leaves."""
