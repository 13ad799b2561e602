"""Cleaning a recording with hindsight."""

from dataclasses import replace

import numpy as np
import pytest
from support.cases import slow
from support.meg import PAPER, SFREQ, assert_cleaned, centred, leadfield, relative_difference, scene

from rtdssp.engine.offline import OfflineDSSP
from rtdssp.errors import UserError
from rtdssp.methods.options import Options

WINDOW = 2.0  # so that sixteen seconds hold three segments


def new_offline(window=WINDOW, bads=(), **options):
    return OfflineDSSP(leadfield(), SFREQ, window, Options(**options), bads)


def pieces_of(*runs, **options):
    """Clean runs of samples that have gaps between them."""
    offline, pieces = new_offline(**options), []
    for run in runs:
        offline.mark_gap()
        pieces += offline.push(run)
    return pieces + offline.finish()


def joined(pieces):
    return np.hstack([piece.cleaned for piece in pieces])


def cleaned_offline(*runs, **options):
    return joined(pieces_of(*runs, **options))


def worst_error(cleaned, of):
    """The largest error of a sample, over the signal's peak. A constant in each channel is no error."""
    return np.abs(centred(cleaned - of.truth)).max() / np.abs(of.signal).max()


@pytest.mark.parametrize("options", [{}, PAPER, {"rank": 4}], ids=["default", "paper", "rank"])
def test_no_sample_at_the_start_is_left_uncleaned(options):
    distant = scene("distant")
    cleaned = cleaned_offline(distant.data, **options)
    assert_cleaned(cleaned, distant, error=0.45, gain=0.9 if options else 0.95, after=0.0)
    errors = np.linalg.norm(centred(cleaned - distant.truth), axis=0)
    assert (
        errors[:20].mean() < np.linalg.norm(distant.truth, axis=0).mean()
        and worst_error(cleaned, distant) < 1.5
    )


@pytest.mark.parametrize("interferer", ["implant", "dental"])
def test_segments_leave_no_seam(interferer):
    slow = scene(interferer, ratio=1000)
    pieces = pieces_of(slow.data)
    assert len(pieces) >= 3
    assert_cleaned(joined(pieces), slow, error=0.6, gain=0.9, after=0.0)
    steps = np.linalg.norm(np.diff(joined(pieces) - slow.truth), axis=0)
    assert steps.max() < np.linalg.norm(np.diff(slow.truth), axis=0).max()


@pytest.mark.parametrize("ramp", [0.0, 2.0], ids=["sudden", "gradual"])
@pytest.mark.parametrize("interferer", ["pulse_train", "border"])
def test_an_onset_does_not_flash_through(interferer, ramp):
    steady, times = scene(interferer), np.arange(3200) / SFREQ
    late = replace(steady, interference=steady.interference * np.clip((times - 7) / (ramp + 1e-9), 0, 1))
    cleaned = cleaned_offline(late.data, window=10.0)
    assert worst_error(late.data, late) > 50 and worst_error(cleaned, late) < 1.5
    assert_cleaned(cleaned, late, after=0.0)


def test_input_without_interference_is_left_alone():
    quiet = scene(None, imperfect=True)
    assert_cleaned(cleaned_offline(quiet.data), quiet, error=0.05, gain=0.99, after=0.0)


def test_chunking_changes_no_bit_and_the_input_is_not_touched():
    data, offline = scene().data, new_offline()
    chunks = np.split(data, [0, 1, 38, 38, 1799, 1800, 1801, 3000], axis=1)
    pieces = [piece for chunk in chunks for piece in offline.push(chunk)] + offline.finish()
    np.testing.assert_array_equal(joined(pieces), cleaned_offline(data))
    np.testing.assert_array_equal(data, scene().data)
    assert offline.finish() == []


def test_a_reader_may_fill_the_same_buffer_again():
    distant, offline, buffer, pieces = scene("distant"), new_offline(), np.empty((400, 151), np.float32).T, []
    for chunk in np.split(distant.data, 8, axis=1):
        buffer[:] = chunk
        pieces += offline.push(buffer)
    assert_cleaned(joined(pieces + offline.finish()), distant, after=0.0)


def test_samples_wait_for_a_bounded_time():
    offline, n_waiting, most = new_offline(window=0.5), 0, 0
    for chunk in np.split(scene("border").data, 64, axis=1):
        n_waiting += chunk.shape[1] - sum(piece.cleaned.shape[1] for piece in offline.push(chunk))
        most = max(most, n_waiting)
    assert most <= 7.5 * 0.5 * SFREQ and joined(offline.finish()).shape == (151, n_waiting)


@pytest.mark.parametrize(
    "cut", [500, 1100, *slow(1000, 1200)], ids=["within", "fade", "fade's start", "fade's end"]
)
def test_interference_goes_on_through_a_gap(cut):
    distant, kept = scene("distant", ratio=1000), np.r_[:cut, cut + 133 : 3200]
    rest = replace(distant, **{k: getattr(distant, k)[:, kept] for k in ("signal", "noise", "interference")})
    cleaned = cleaned_offline(*np.split(rest.data, [cut], axis=1))
    assert_cleaned(cleaned, rest, after=0.0)
    assert worst_error(cleaned, rest) < 1.5


@pytest.mark.parametrize("interferer", ["distant", *slow(None)])
@pytest.mark.parametrize("cut", [500, 1100])
def test_new_offsets_at_a_join_are_not_taken_for_a_source(interferer, cut):
    noisy, rng = scene(interferer, ratio=1000), np.random.default_rng(0)
    runs = [run + 1e-10 * rng.standard_normal((151, 1)) for run in np.split(noisy.data, [cut], axis=1)]
    outputs, truths = (np.split(x, [cut], axis=1) for x in (cleaned_offline(*runs), noisy.truth))
    level = np.hstack([centred(out - truth) for out, truth in zip(outputs, truths, strict=True)])
    assert_cleaned(level + noisy.truth, noisy, error=0.35 if interferer else 0.05, after=0.0)


@pytest.mark.parametrize(("value", "fault"), [(np.nan, "not finite"), (0.0, "flat"), (5e-9, "saturated")])
@pytest.mark.parametrize("span", [np.s_[1400:1700], *slow(np.s_[:])], ids=["for a while", "always"])
def test_a_dead_channel_is_named_passes_as_it_is_and_never_spreads(value, fault, span):
    distant = scene("distant")
    data, channel = distant.data, int(distant.interference.std(axis=1).argmax())
    data[channel, span] = value
    pieces = pieces_of(data)
    cleaned = joined(pieces)
    assert pieces[1].bads == {channel: fault}
    np.testing.assert_array_equal(cleaned[channel, span], value)
    cleaned[channel, span] = distant.truth[channel, span] + np.median(
        (cleaned - distant.truth)[channel, :1000] if span.start else 0
    )
    assert_cleaned(cleaned, distant, after=0.0)


def test_a_marked_channel_is_still_cleaned_and_whatever_it_reads_does_not_spread():
    distant = scene("distant")
    pieces, spoiled = pieces_of(distant.data, bads=[4]), distant.data
    assert all(piece.bads == {4: "marked bad"} for piece in pieces)
    assert_cleaned(joined(pieces), distant, after=0.0)
    assert relative_difference(joined(pieces)[[4]], distant.truth[[4]]) < 0.6
    spoiled[4] = 1e-9 * np.random.default_rng(0).standard_normal(3200)
    others = (np.delete(x, 4, axis=0) for x in (cleaned_offline(spoiled, bads=[4]), joined(pieces)))
    assert relative_difference(*others) < 0.02


def test_a_very_noisy_channel_is_named_and_never_spreads():
    distant = scene("distant")
    data = distant.data
    data[30] += 100 * distant.noise[31, ::-1]
    pieces = pieces_of(data)
    assert all(piece.bads == {30: "noisy"} for piece in pieces)
    assert_cleaned(np.where(np.arange(151)[:, None] == 30, distant.truth, joined(pieces)), distant, after=0.0)


@pytest.mark.parametrize("filling", [0.0, *slow(np.nan)])
@pytest.mark.parametrize(
    "span", [np.s_[:1300], np.s_[700:720], np.s_[950:1250]], ids=["start", "brief", "fade"]
)
def test_a_dropout_passes_as_it_is_and_spoils_nothing(filling, span):
    distant = scene("distant")
    data, kept = (
        distant.data + 1e-10 * np.random.default_rng(0).standard_normal((151, 1)),
        np.ones(3200, bool),
    )
    data[:, span], kept[span] = filling, False
    pieces = pieces_of(data)
    np.testing.assert_array_equal(joined(pieces)[:, span], filling)
    assert not any(piece.bads for piece in pieces)
    rest = replace(distant, **{k: getattr(distant, k)[:, kept] for k in ("signal", "noise", "interference")})
    # Segments that share one sample alone differ in level by that sample's error.
    assert_cleaned(joined(pieces)[:, kept], rest, error=0.7 if span.start == 950 else 0.35, after=0.0)


@pytest.mark.parametrize("n_times", [1, 2, 15, 16, 17, 40, 100])
def test_very_short_input_comes_out_whole_and_keeps_its_signal(n_times):
    data = scene(None).data[:, :n_times]
    cleaned = cleaned_offline(data)
    assert cleaned.shape == data.shape and np.linalg.norm(cleaned - data) < 0.2 * np.linalg.norm(data)


@pytest.mark.parametrize("value", [0.0, np.nan, 1e-12])
def test_a_recording_without_any_field_passes_as_it_is(value):
    np.testing.assert_array_equal(cleaned_offline(np.full((151, 2000), value)), value)
    assert pieces_of(np.zeros((151, 0))) == []


def test_bad_settings_are_refused_with_their_cause():
    for options, cause in (({"window": 0.01}, "window"), ({"n_signal": 151}, "n_signal")):
        with pytest.raises(UserError, match=cause):
            new_offline(**options)
