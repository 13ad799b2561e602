"""``--method tsss`` against MNE's ``maxwell_filter(st_only=True)``.

Both use a 10 s window, order 8 and a correlation of 0.98. MNE sees each window whole; rtdssp only its past.
"""

import mne
import numpy as np
from numpy.linalg import norm
from support.meg import centred, scene
from support.stimulation import offline

from rtdssp.cli.scenes import scene_recording
from rtdssp.geometry.source_space import fit_sphere
from rtdssp.recordings.fif_info import measurement_info


def error_and_kept(vns, output, start=0):
    """Return the error relative to the truth, and the share of the signal's amplitude that is kept."""
    weights = np.where(np.array(vns.sensors.types) == "mag", 100, 1)[:, None]  # as MNE weighs them
    error, truth, signal = (
        centred(weights * x[:, start:]) for x in (output - vns.truth, vns.truth, vns.signal)
    )
    return norm(error) / norm(truth), 1 + np.vdot(error, signal) / norm(signal) ** 2


def test_once_settled_streaming_tsss_is_about_as_good_as_maxwell_filter():
    vns = scene("vns", "neuromag306", sfreq=150.0)
    recording = scene_recording("meg-vns", vns)
    ours, _ = offline(recording.info, recording.blocks(), method="tsss")
    theirs = mne.preprocessing.maxwell_filter(
        mne.io.RawArray(vns.data, measurement_info(recording.info), verbose="error"),
        fit_sphere(vns.sensors)[0],
        coord_frame="meg",
        st_duration=10.0,
        st_only=True,
        bad_condition="ignore",
        verbose="error",
    ).get_data()
    for output in (ours, theirs):
        assert error_and_kept(vns, output)[0] < 0.1 * error_and_kept(vns, vns.data)[0]
    half = ours.shape[1] // 2  # past the start and the stimulator's onset
    error, kept = error_and_kept(vns, ours, half)
    assert error < 1.5 * error_and_kept(vns, theirs, half)[0] and 0.8 < kept < 1.1
