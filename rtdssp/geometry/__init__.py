"""Sensors, source spaces, lead fields and the pseudo signal subspace."""
