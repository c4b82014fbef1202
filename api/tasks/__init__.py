"""The work behind each command, from a bound model to a result."""
