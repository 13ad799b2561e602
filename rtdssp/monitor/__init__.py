"""The live monitor: a web page, and its server in a process of its own.

``process`` and ``tap`` run in the service's process. Everything else runs in the monitor's.
"""
