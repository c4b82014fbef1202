"""The exact system on a network of nodes."""
