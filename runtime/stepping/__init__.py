"""What the methods of all systems share: their description, and the choice of a fixed step."""
