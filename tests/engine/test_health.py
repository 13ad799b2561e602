import numpy as np
import pytest
from support.cases import slow
from support.meg import SFREQ, assert_cleaned, centred, new_filter, relative_difference, scene, usual_output

from rtdssp.simulate.scores import error_and_gain

START = 1800
NAMES = [f"S{number}" for number in range(151)]


def loudest(count):
    """The channels that see most of the interference, on which the estimate leans hardest."""
    return np.argsort(-scene().interference.std(axis=1))[:count]


def spoil(data, fault, channel, stop=None):
    part = data[channel, START:stop]
    match fault:
        case "not finite":
            part[:] = np.resize([np.nan, np.inf], len(part))
        case "flat":
            part[:] = 0
        case "saturated":
            part[:] = 5e-9
        case "jumped":
            part += 2e-9
        case "noisy":
            part += 1e-11 * np.random.default_rng(0).standard_normal(len(part))


def error(cleaned, rows, columns):
    return np.linalg.norm(centred((cleaned - scene().truth)[rows][:, columns]))


@pytest.mark.parametrize("fault", ["not finite", "flat", "saturated", "jumped", "noisy"])
def test_a_faulty_channel_is_named_and_never_spreads(fault):
    data, channel, stream = scene().data, loudest(1)[0], new_filter(ch_names=NAMES)
    usual = usual_output()
    spoil(data, fault, channel)
    first = stream.process(data[:, : START + 150])
    assert stream.bads == {NAMES[channel]: fault}
    cleaned, others = np.hstack([first, stream.process(data[:, START + 150 :])]), np.arange(151) != channel
    assert error(cleaned, others, np.s_[START:]) < 1.3 * error(usual, others, np.s_[START:])
    assert_cleaned(np.where(others[:, None], cleaned, scene().truth), scene(), error=0.6)
    if fault in ("not finite", "flat", "saturated"):
        np.testing.assert_array_equal(cleaned[channel, START + 150 :], data[channel, START + 150 :])


@pytest.mark.parametrize("fault", ["not finite", *slow("flat", "noisy")])
def test_a_channel_that_recovers_is_cleaned_and_taken_back(fault):
    distant, stream = scene("distant"), new_filter(window=3.0)
    data = distant.data
    spoil(data, fault, 7, START + 100)
    cleaned = stream.process(data)
    assert stream.bads == {} and stream.matrix[np.arange(151) != 7, 7].any()
    later = START + (800 if fault == "noisy" else 500)  # a noisy channel's own samples must leave the window
    assert relative_difference(cleaned[[7], later:], distant.truth[[7], later:]) < 0.6


@pytest.mark.parametrize("filling", ["held", *slow(0.0, np.nan)])
def test_faults_and_a_dropout_together_leave_the_healthy_channels_as_they_were(filling):
    data, spoiled = scene().data, loudest(3)
    usual = usual_output()
    for fault, channel, delay in zip(("not finite", "flat", "jumped"), spoiled, (0, 70, 140), strict=True):
        spoil(data[:, delay:], fault, channel)
    dropout = np.s_[START + 300 : START + 300 + round(0.05 * SFREQ)]
    data[:, dropout] = data[:, [dropout.start - 1]] if filling == "held" else filling
    cleaned, healthy = new_filter().process(data), ~np.isin(np.arange(151), spoiled)
    assert error(cleaned, healthy, np.s_[dropout.stop :]) < 1.3 * error(usual, healthy, np.s_[dropout.stop :])


@pytest.mark.slow
@pytest.mark.parametrize(("interferer", "ratio"), [("vns", 100), ("distant", 100)])
def test_losing_the_channels_that_a_sparse_array_leans_on_costs_no_more_than_never_having_them(
    interferer, ratio
):
    noisy = scene(interferer, "kit", ratio=ratio, seconds=30.0)
    data, spoiled, marked = noisy.data, np.argsort(-noisy.interference.std(axis=1))[:3], new_filter("kit")
    for channel in spoiled.tolist():
        marked.mark_bad(channel)
    without, healthy = marked.process(data), ~np.isin(np.arange(len(data)), spoiled)
    for fault, channel, delay in zip(
        ("not finite", "flat", "jumped"), spoiled, (200, 660, 1020), strict=True
    ):
        spoil(data[:, delay:], fault, channel)
    cleaned, reference = (
        np.where(healthy[:, None], x, noisy.truth) for x in (new_filter("kit").process(data), without)
    )
    error, gain = error_and_gain(reference, noisy, after=10.0)
    assert_cleaned(cleaned, noisy, error=1.15 * error, gain=gain - 0.02, after=10.0)


def test_a_channel_that_sticks_at_its_last_value_is_named_within_ten_samples():
    data, stream = scene(None).data, new_filter()
    data[5, START:] = data[5, START]
    stream.process(data[:, : START + 10])
    assert stream.bads == {5: "saturated"}


def test_channels_that_repeat_because_their_steps_are_coarse_are_not_stuck():
    quiet, stream = scene(None), new_filter()
    steps = np.where(np.arange(151) < 8, 1.0, 1e-3)[:, None] * quiet.data.std(axis=1, keepdims=True)
    data = np.round(quiet.data / steps) * steps
    assert (np.diff(data[:8]) == 0).mean() > 0.4
    for chunk in np.split(data, 64, axis=1):
        stream.process(chunk)
        assert not {"flat", "saturated"} & set(stream.bads.values())


@pytest.mark.parametrize(("interferer", "array"), [("dental", "opm"), *slow(("vns", "ctf151"))])
def test_when_many_channels_clip_no_output_runs_away(interferer, array):
    noisy, stream = scene(interferer, array, ratio=1e4), new_filter(array)
    rail = 0.3 * np.abs(noisy.data).max()
    cleaned = stream.process(np.clip(noisy.data, -rail, rail))
    assert (np.abs(noisy.data) > rail).any(axis=1).sum() > 3 and np.abs(cleaned).max() < 15 * rail


@pytest.mark.slow
def test_metal_that_starts_to_move_beside_one_sensor_does_not_get_it_left_out():
    dental, stream = scene("dental", "kit", sfreq=500.0, seconds=12.0, seed=6), new_filter("kit", 500.0)
    field = (dental.interference - dental.interference[:, [3499]]) * (np.arange(6000) >= 3500)
    assert field[:, 3505].min() ** 2 > 0.8 * (field[:, 3505] ** 2).sum()
    first = stream.process((dental.truth + field)[:, :3600])
    assert not stream.bads
    cleaned = np.hstack([first, stream.process((dental.truth + field)[:, 3600:])])
    assert np.abs(cleaned - dental.truth).max() < 0.06 * np.abs(field).max()
    assert_cleaned(cleaned, dental, error=0.6, gain=0.93, after=8.0)


@pytest.mark.parametrize(("size", "delay"), [(2e-9, 10), (2e-11, 200)])
def test_a_jump_that_is_large_or_well_before_an_onset_stands(size, delay):
    pulses, stream = scene("pulse_train", sfreq=600.0, seconds=9.0), new_filter(sfreq=600.0)
    data = pulses.data
    data[40, 4200 - delay :] += size
    first = stream.process(data[:, :4250])
    assert stream.bads == {40: "jumped"}
    cleaned = np.hstack([first, stream.process(data[:, 4250:])])
    cleaned[40] = pulses.truth[40]
    assert_cleaned(cleaned, pulses, after=7.5)


def test_a_single_wild_sample_stays_in_its_channel():
    data = scene().data
    usual, stream = usual_output(), new_filter()
    data[5, START] += 1e-8
    difference = np.delete(stream.process(data) - usual, 5, axis=0)
    assert stream.bads == {} and np.abs(difference).max() < scene().truth.std()


def test_a_channel_marked_bad_has_no_say_until_it_is_marked_good():
    data, results = scene("distant", seconds=24.0).data, []
    for factor in (1, -50):
        stream = new_filter(ch_names=NAMES, window=2.0)
        stream.mark_bad("S4")
        results.append(
            np.delete(
                stream.process(np.where(np.arange(151)[:, None] == 4, factor, 1) * data[:, :START]), 4, 0
            )
        )
    np.testing.assert_array_equal(*results)
    assert stream.bads == {"S4": "marked bad"}
    stream.mark_good("S4")
    stream.process(data[:, START:])
    assert stream.bads == {}


@pytest.mark.slow
def test_a_channel_marked_bad_from_the_start_is_still_cleaned():
    implant, stream = scene("implant"), new_filter()
    loudest = int(implant.interference.std(axis=1).argmax())
    stream.mark_bad(loudest)
    cleaned, unmarked = stream.process(implant.data), new_filter().process(implant.data)
    assert_cleaned(cleaned, implant, error=1.3 * error_and_gain(unmarked, implant)[0])
    marked, usual = (
        relative_difference(output[[loudest], 1000:], implant.truth[[loudest], 1000:])
        for output in (cleaned, unmarked)
    )
    assert marked < 1.3 * usual


def test_a_channel_that_is_very_noisy_from_the_start_is_found():
    quiet, stream = scene(None), new_filter()
    data = quiet.data
    data[30] += 40 * quiet.noise[31, ::-1]
    cleaned = stream.process(data)
    assert stream.bads == {30: "noisy"}
    assert relative_difference(np.delete(cleaned, 30, 0)[:, 400:], np.delete(data, 30, 0)[:, 400:]) < 0.02


@pytest.mark.parametrize("value", [np.nan, *slow(0.0, 1e-12)])
def test_a_dead_start_gives_way_to_normal_cleaning(value):
    distant = scene("distant")
    cleaned = new_filter().process(np.hstack([np.full((151, 3000), value), distant.data]))
    np.testing.assert_array_equal(cleaned[:, :3000], value)
    assert_cleaned(cleaned[:, 3000:], distant, error=0.45)


@pytest.mark.slow
def test_when_most_channels_stay_away_the_rest_are_cleaned():
    border, stream = scene("border", "neuromag306"), new_filter("neuromag306")
    data, gone = border.data, np.arange(306) % 9 > 3
    data[gone] = np.nan
    cleaned = stream.process(data)
    assert list(stream.bads) == np.flatnonzero(gone).tolist()
    assert_cleaned(np.where(gone[:, None], border.truth, cleaned), border)


@pytest.mark.slow
def test_a_filter_with_every_channel_marked_bad_can_start_again():
    distant, stream = scene("distant"), new_filter()
    stream.process(distant.data[:, :100])
    for mark in (stream.mark_bad, stream.mark_good):
        for channel in range(151):
            mark(channel)
    assert_cleaned(stream.process(distant.data), distant)
