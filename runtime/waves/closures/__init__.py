"""The waves of a closure."""
