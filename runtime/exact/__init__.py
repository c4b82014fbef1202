"""Fixed-step simulation of all units."""
