"""Derivations as text, Markdown and LaTeX."""
