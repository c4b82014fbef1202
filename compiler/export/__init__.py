"""A mean field in the languages of other tools."""
