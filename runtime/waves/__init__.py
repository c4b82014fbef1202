"""Rotating waves: the states that rest in a frame which turns at a constant rate."""
