"""The default filter, whole, with no sockets or clocks."""
