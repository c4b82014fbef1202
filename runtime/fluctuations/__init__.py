"""The linear-noise approximation: what finite N adds to a stable state of any mean field."""
