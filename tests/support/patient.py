"""The simulated patient as MNE holds it, with and without the interference."""

from functools import cache

import mne
import numpy as np

from rtdssp.cli.scenes import scene_recording
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.recordings.fif_info import measurement_info
from rtdssp.simulate.patient import patient_scene


@cache
def patient(array="ctf275", seconds=12.0, **options):
    return patient_scene(builtin_sensors(array), sfreq=200.0, seconds=seconds, **options)


def raw_of(scene, data=None):
    info = measurement_info(scene_recording("patient", scene).info)
    raw = mne.io.RawArray(np.array(scene.data if data is None else data), info, verbose="error")
    return raw.set_annotations(mne.Annotations(scene.spikes, 0, "spike"))


def assert_cleaned(data, scene, rows=slice(None), times=slice(None)):
    """What differs from the recording without interference is less than the signal, which is still there."""
    weights = 1 / scene.signal.std(axis=1, keepdims=True)
    parts = ((part * weights)[rows][:, times] for part in (data - scene.truth, scene.signal))
    error, signal = (part - part.mean(axis=1, keepdims=True) for part in parts)
    assert np.linalg.norm(error) < np.linalg.norm(signal)
    assert 0.9 < 1 + np.vdot(error, signal) / np.vdot(signal, signal) < 1.1
