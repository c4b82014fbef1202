"""A mean field on constant states, as the analyses take it."""
