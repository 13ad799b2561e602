"""Signal that goes with new or brief interference, because they match by chance, never goes untold."""

import json
import re
import warnings
from dataclasses import replace

import mne
import numpy as np
import pytest
from support.commands import invoke
from support.heads import seated
from support.meg import SFREQ, assert_cleaned, leadfield, new_filter, scene

import rtdssp
from rtdssp.engine.doubts import chance_losses
from rtdssp.engine.stretches import joined, listed, stretches_of, within
from rtdssp.simulate.head import Head

TIMES = np.arange(3200) / SFREQ
MATCHED = (TIMES >= 9) & (TIMES < 9.3)


def matched(array="ctf151"):
    """A 6 Hz seizure, and a new source that follows its rhythm for 0.3 s."""
    quiet, rng = scene(None, array), np.random.default_rng(2)
    head, rhythm = Head.inside(quiet.sensors), np.sin(2 * np.pi * 6 * TIMES)
    seizure = head.patterns(rng, head.cortex(rng, 1)) * rhythm
    source = np.linalg.svd(scene("dental", array).interference, full_matrices=False)[0][:, :1] * rhythm
    seizure, source = (part * head.rms(quiet.signal) / head.rms(part) for part in (seizure, source))
    return replace(quiet, signal=quiet.signal + 2 * seizure, interference=300 * source * MATCHED)


def gain(cleaned, of, during):
    output, signal = (x[:, during] - x[:, during].mean(axis=1, keepdims=True) for x in (cleaned, of.signal))
    return np.vdot(output, signal) / np.vdot(signal, signal)


def covered(stretches):
    return np.any([(start <= TIMES) & (stop > TIMES) for start, stop in stretches], axis=0)


def test_live_the_lost_signal_lies_in_a_doubtful_stretch_and_the_rest_is_whole():
    both, stream = matched(), new_filter()
    cleaned = stream.process(both.data)
    is_doubtful = covered(stream.doubtful)
    assert gain(cleaned, both, MATCHED) < 0.8 < stream.kept
    assert is_doubtful[MATCHED][2:].all() and is_doubtful.sum() < 2 * SFREQ
    assert 0.98 < gain(cleaned, both, ~is_doubtful & (TIMES > 9)) < 1.02


@pytest.mark.parametrize(("interferer", "latest"), [(None, 0), ("distant", 5)])
def test_steady_interference_is_in_doubt_only_at_first(interferer, latest):
    stream = new_filter()
    assert_cleaned(stream.process(scene(interferer).data), scene(interferer))
    assert bool(stream.doubtful) == bool(interferer)
    assert all(stop < latest for _, stop in stream.doubtful)


def test_the_stretches_do_not_depend_on_the_blocks_and_outlive_a_reset():
    data, whole, pieces = scene().data[:, :1800], new_filter(), new_filter()
    whole.process(data)
    for block in np.array_split(data, 257, axis=1):
        pieces.process(block)
    pieces.reset()
    assert pieces.doubtful == whole.doubtful != []


def test_a_live_filter_that_loses_signal_warns_once():
    stream = new_filter(n_signal=4, threshold=0.5)
    with pytest.warns(UserWarning, match="SIGNAL IS LOST") as caught:
        for block in np.array_split(scene().data, 100, axis=1):
            stream.process(block)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.slow
def test_interference_that_is_new_again_and_again_is_warned_of():
    quiet, rng = scene(None), np.random.default_rng(0)
    data = np.tile(quiet.data, 2)
    for first in range(400, data.shape[1], 150):
        data[:, first : first + 10] += 1e-10 * rng.standard_normal((len(data), 1)) * np.hanning(10)
    with pytest.warns(UserWarning, match="signal may be partly lost for more than 10 s"):
        new_filter().process(data)


@pytest.mark.slow
def test_an_array_or_an_average_says_in_how_many_samples():
    both, info = matched("neuromag306"), seated(pose=None)
    data = both.data[:, 1700:1960]
    with pytest.warns(UserWarning, match=r"partly lost in \d+ of the 260 samples"):
        rtdssp.dssp(data, leadfield("neuromag306"))
    with pytest.warns(UserWarning, match=r"partly lost in \d+ of the 260 samples"):
        rtdssp.clean(mne.EvokedArray(data, info, verbose="error"))


def test_a_recording_says_when_in_python_and_in_its_record(tmp_path):
    both = matched("neuromag306")
    raw = mne.io.RawArray(both.data, seated(pose=None), verbose="error")
    with pytest.warns(UserWarning, match="partly lost at") as caught:
        cleaned = rtdssp.clean(raw).get_data()
    start, stop = map(float, re.search(r"at (\S+) to (\S+) s:", str(caught[0].message)).groups())
    assert 8.8 < start < 9.1 and 9.2 < stop < 9.5
    assert 0.98 < gain(cleaned, both, ~covered([(start, stop)])) < 1.02

    raw.save(tmp_path / "in_raw.fif", verbose="error")
    log = invoke("clean", "--offline", tmp_path / "in_raw.fif", tmp_path / "out_raw.fif").stderr
    record = json.loads(mne.io.read_info(tmp_path / "out_raw.fif", verbose="error")["description"])
    assert record["doubtful"] == [pytest.approx([start, stop], abs=0.011)] and "partly lost at" in log


@pytest.mark.parametrize("interferer", ["dental", "distant"])
def test_long_steady_interference_gives_no_warning(interferer):
    with warnings.catch_warnings(action="error"):
        assert_cleaned(rtdssp.dssp(scene(interferer).data, leadfield()).cleaned, scene(interferer))


def test_the_expected_loss_is_what_a_fit_takes_from_a_brain():
    rng, hertz = np.random.default_rng(0), np.fft.rfftfreq(len(TIMES), 1 / SFREQ)
    shape = ((hertz >= 1) & (hertz <= 40)) / np.sqrt(np.maximum(hertz, 1))
    brains = np.fft.irfft(shape * np.fft.rfft(rng.standard_normal((2000, len(TIMES)))))
    course = np.sin(2 * np.pi * 6 * TIMES) * MATCHED
    course /= np.linalg.norm(course)
    taken = np.mean((brains @ course) ** 2) / brains.var()
    assert chance_losses(course[:, None], 0.16 * SFREQ).sum() == pytest.approx(taken, rel=0.15)


def test_stretches_are_found_joined_cut_and_named():
    found = stretches_of(np.array([1, 1, 0, 0, 1, 0, 1], bool), 10.0, 0.5)
    assert found == ((10, 11), (12, 12.5), (13, 13.5))
    assert joined(found, 10.5, 12) == ((10, 12.5), (13, 13.5))
    assert within(found, 10.5, 12.25) == ((0, 0.5), (1.5, 1.75))
    assert listed(found[:1]) == "at 10.00 to 11.00 s"
    assert listed(joined(found, 20, 22)).endswith("13.00 to 13.50 s and for 2.0 s more, later")


def test_too_many_stretches_are_merged_and_none_is_dropped():
    stretches, starts = (), np.cumsum(np.random.default_rng(0).uniform(2, 9, 300))
    for start in starts:
        stretches = joined(stretches, start, start + 1)
    assert len(stretches) == 100
    assert all(any(a <= start and start + 1 <= b for a, b in stretches) for start in starts)
