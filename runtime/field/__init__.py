"""The mean field of a closure: a small system of delay equations."""
