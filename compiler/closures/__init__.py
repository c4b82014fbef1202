"""Closures: each turns one population into a few macroscopic equations."""
