"""Decoding the files that both recordings and geometry come in: tables, saved arrays, vendors' formats."""
