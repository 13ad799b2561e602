"""The stimulus-locked mode over a recording."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.linalg import norm
from support.commands import invoke
from support.stimulation import BEFORE, PERIOD, TRIGGER, offline, stimulation

from rtdssp.errors import UserError
from rtdssp.streams.model import Block, Marker


def cleaned(spine, size=1000, **settings):
    return offline(spine.info, spine.blocks(size), **{"events": TRIGGER, **settings})


def test_the_average_and_the_stream_lose_the_artifact_whatever_the_chunks():
    spine = stimulation()
    stream, report = cleaned(spine)
    (average,) = report.averages
    assert (average.name, average.n_accepted, average.n_rejected) == ("1", 12, 0)
    np.testing.assert_allclose(average.raw, spine.mean_of(spine.data), rtol=0, atol=1e-24)
    spine.assert_cleaned(average.cleaned)
    spine.assert_cleaned(spine.mean_of(stream, slice(6, None)))
    np.testing.assert_array_equal(stream[120], spine.data[120])
    true_snr = norm(spine.response[:, BEFORE:]) / norm((average.cleaned - spine.response)[:, BEFORE:])
    assert 0.7 < average.snr / true_snr < 2
    assert not average.cleaned.flags.writeable

    again, report = cleaned(spine, 37)
    np.testing.assert_array_equal(again, stream)
    np.testing.assert_array_equal(report.averages[0].cleaned, average.cleaned)


def test_clean_saves_conditions_by_their_annotations(tmp_path):
    spine = stimulation((1, 3, 4, 5) * 3)
    notes = [*spine.markers, Marker(100.1, "BAD_blink"), Marker(100.2, "rtdssp/freeze")]
    source = spine.save(tmp_path / "in_raw.fif", notes)
    invoke(
        *("clean", source, tmp_path / "out_raw.fif", "--events", "markers", "--epoch", "-5ms,15ms"),
        *("--condition", "left=1", "--condition", "left=3", "--condition", "4"),
        *("--bad", spine.info.names[7], "--save-average", tmp_path / "a-ave.fif"),
    )
    saved = mne.read_evokeds(tmp_path / "a-ave.fif", verbose="error")
    assert [(e.comment, e.nave) for e in saved] == [("4", 3), ("left", 6), ("4 (raw)", 3), ("left (raw)", 6)]
    assert saved[0].info["bads"] == [spine.info.names[7]] and saved[0].times[0] == pytest.approx(-0.005)
    np.testing.assert_allclose(saved[2].data, spine.mean_of(spine.data, slice(2, None, 4)), 1e-5, 1e-19)
    good = np.arange(120) != 7
    spine.assert_cleaned(saved[1].data, good)
    stream = mne.io.read_raw_fif(tmp_path / "out_raw.fif", verbose="error").get_data()
    spine.assert_cleaned(spine.mean_of(stream, slice(6, None)), good)


def test_an_outlier_a_gap_and_a_dead_channel_are_reported_and_left_out(caplog):
    spine = stimulation().changed(np.s_[5, 2 * PERIOD + 100], 1e-9).changed(9, np.nan)
    blocks = spine.blocks(50)
    del blocks[7 * PERIOD // 50 + 2]
    blocks[7 * PERIOD // 50 + 2] = replace(blocks[7 * PERIOD // 50 + 2], gap=50)
    stream, report = offline(spine.info, blocks, events=TRIGGER)
    (average,), good = report.averages, np.arange(120) != 9
    assert (average.n_accepted, average.n_rejected) == (10, 2)
    expected = spine.mean_of(spine.data, np.delete(np.arange(12), [2, 7]))
    np.testing.assert_allclose(average.raw[good], expected[good], rtol=0, atol=1e-24)
    spine.assert_cleaned(average.cleaned, good)
    assert report.bads == {spine.info.names[9]: "not finite"} and np.isfinite(stream[:120][good]).all()
    assert f'outlier on "{spine.info.names[5]}"' in caplog.text and "a gap cuts its epoch" in caplog.text


def test_overlapping_epochs_are_counted_and_reported(caplog):
    (average,) = cleaned(stimulation((1,) * 4), epoch="-5ms,25ms")[1].averages
    assert (average.n_accepted, average.n_overlapping, average.n_rejected) == (3, 2, 1)
    assert "epochs overlap" in caplog.text and "ends after the data" in caplog.text


def test_an_analogue_trigger_needs_its_level(caplog):
    spine = stimulation((1,) * 4)
    spine = spine.changed(120, 4.7 * spine.data[120] + np.random.default_rng(0).normal(0, 0.05, 4 * PERIOD))
    with pytest.raises(UserError, match=r"no event came.*--trigger-above"):
        cleaned(spine)
    assert "not a digital trigger" in caplog.text
    (average,) = cleaned(spine, trigger_above=2.5)[1].averages
    np.testing.assert_allclose(average.raw, spine.mean_of(spine.data), rtol=0, atol=1e-24)


def test_the_band_pass_acts_on_the_trials_alone():
    spine = stimulation()
    hum = 100 * spine.response.std() * np.sin(np.arange(12 * PERIOD) * 2 * np.pi * 0.48)
    humming = spine.changed(np.s_[:120], spine.data[:120] + hum)
    stream, report = cleaned(humming, band="0,2500", rank=0)
    plain = cleaned(spine, band="0,2500", rank=0)[1].averages[0].raw
    assert norm(report.averages[0].raw - plain) < 0.05 * norm(plain) > 0.04 * norm(spine.artifact)
    np.testing.assert_array_equal(stream, humming.data)


def test_a_long_silence_is_reported_with_the_codes_that_were_ignored(caplog):
    spine = stimulation((1, 3))
    quiet = np.repeat(spine.data[:, -1:], 1000, axis=1)
    data = np.hstack([spine.data, quiet])
    blocks = [Block(data, np.arange(data.shape[1]) / 100)]
    settings = {"events": TRIGGER, "condition": 1, "epoch": "-0.5,1.5"}
    report = offline(replace(spine.info, sfreq=100.0), blocks[0].split([300]), **settings)[1]
    assert (
        14 <= report.silence <= 14.5  # the last event is at 0.5 s of 15
        and "no event for 10 s. These codes came, but are no --condition: 3" in caplog.text
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"events": "STI 101"}, f'not one channel.*"{TRIGGER}"'),
        ({"events": "lsl://marks"}, "use --events markers"),
        ({"events": "markers"}, "no event came"),
        ({"epoch": "-5,15"}, "too long.*bare number is in seconds"),
        ({"epoch": "-1,1"}, "every trial was left out"),
        ({"band": "100,5000"}, "ends at 5000 Hz"),
        ({"rank": 120}, "rank must be"),
        ({"method": "ppce", "epoch": "0,15ms"}, "before the event"),
        ({"method": "csp", "artifact": "code:9"}, "no trial with the code 9"),
    ],
)
def test_what_does_not_fit_the_data_is_explained(settings, message):
    with pytest.raises(UserError, match=message):
        cleaned(stimulation((1, 1)), **settings)
