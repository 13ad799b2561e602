"""The papers' algorithms, as pure functions of arrays."""
