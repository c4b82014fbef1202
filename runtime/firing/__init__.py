"""The step of a block of units in a model with events: which of them fire, and when."""
