"""The noise that N units feed into a closure."""
