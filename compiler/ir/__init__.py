"""The records that the stages hand on, and the symbols that they are written in."""
