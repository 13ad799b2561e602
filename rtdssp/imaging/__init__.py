"""Source reconstruction, as pure functions of arrays."""
