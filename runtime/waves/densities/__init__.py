"""The waves of the density system."""
