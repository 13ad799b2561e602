"""Importing this does what a live command does first, so that processes forked afterwards start at once."""

import gc

import matplotlib.figure  # noqa: F401

import rtdssp.cli.compiling
import rtdssp.monitor.process
import rtdssp.report.live
import rtdssp.report.page
import rtdssp.service.assembly  # noqa: F401
import support.commands  # noqa: F401
from rtdssp.engine.streaming import warm_up
from rtdssp.geometry.builtin import builtin_sensors

builtin_sensors("ctf275")  # which loads MNE
warm_up()
gc.freeze()
