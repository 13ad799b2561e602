"""Samples in and out: LSL, ZeroMQ and files, behind one Source and one Sink interface."""
