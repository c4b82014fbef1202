"""The .pop language: text to a checked syntax tree, with every error located."""
