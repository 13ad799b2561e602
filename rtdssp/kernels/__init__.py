"""Compiled loops of the streaming filter."""
