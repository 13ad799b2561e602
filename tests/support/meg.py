"""Small simulated MEG scenes and their lead fields, made once."""

from functools import cache

import numpy as np

from rtdssp import StreamingDSSP
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.model import build_model
from rtdssp.simulate.arrays import kit_like, opm_like
from rtdssp.simulate.meg import meg_scene
from rtdssp.simulate.scores import error_and_gain

SFREQ = 200.0
PAPER = {"n_signal": 50, "n_in": 20, "n_out": 20, "threshold": 0.95}


def sensors_of(array):
    return {"kit": kit_like, "opm": opm_like}.get(array, lambda: builtin_sensors(array))()


@cache
def leadfield(array="ctf151"):
    return build_model(sensors_of(array).names, sensors_of(array)).leadfield


@cache
def scene(interferer="vns", array="ctf151", **options):
    return meg_scene(interferer, sensors_of(array), **{"sfreq": SFREQ, "seconds": 16.0} | options)


def eventful():
    """An onset, a dropout and three channel faults: everything that interrupts the kernel."""
    data = scene().data
    data[3, 900:1000], data[9, 1200:], data[:, 2000:2010] = np.nan, 0, 0
    data[20, 1700:] += 2e-9
    return data


def new_filter(array="ctf151", sfreq=SFREQ, **options):
    return StreamingDSSP(leadfield(array), sfreq, **options)


@cache
def usual_output():
    """What a new filter makes of ``scene()``, for tests that compare a variation with it."""
    cleaned = new_filter().process(scene().data)
    cleaned.flags.writeable = False
    return cleaned


@cache
def eventful_output(**options):
    cleaned = new_filter(**options).process(eventful())
    cleaned.flags.writeable = False
    return cleaned


def centred(data):
    return data - data.mean(axis=1, keepdims=True)


def assert_cleaned(cleaned, of, error=0.35, gain=0.95, after=5.0):
    """The interference is gone and the signal is not."""
    measured = error_and_gain(cleaned, of, after)
    assert measured[0] < error and gain < measured[1] < 2 - gain, measured


def relative_difference(a, b):
    return np.linalg.norm(centred(a - b)) / np.linalg.norm(centred(b))
