"""The equilibria of any system that can be linearised."""
