"""Stateful filters: chunk in, chunk out, with no sockets, threads or clocks."""
