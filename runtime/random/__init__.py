"""Random numbers that depend on the seed, and on nothing about how a run is carried out."""
