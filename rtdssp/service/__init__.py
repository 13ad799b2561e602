"""The loop from a source through the filter to the outputs, with its settings and its status."""
