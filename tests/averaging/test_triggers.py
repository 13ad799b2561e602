import mne
import numpy as np
import pytest

from rtdssp.averaging.epochs import EpochWindow
from rtdssp.averaging.trials import TrialFinder, TrialPlan
from rtdssp.averaging.triggers import TriggerReader


def read(reader, values, size):
    chunks = range(0, len(values), size)
    pulses = [(start, pulse) for start in chunks for pulse in reader.read(values[start : start + size])]
    pulses += [(len(values), pulse) for pulse in reader.interrupt()]
    return [(start + pulse.position, pulse.code) for start, pulse in pulses]


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_digital_events_are_those_that_mne_finds(size):
    values = np.repeat([3, *np.random.default_rng(0).choice([0, 0, 1, 2, 128, 65536], 80)], 3)
    raw = mne.io.RawArray([values], mne.create_info(["STI"], 1000.0, "stim"), verbose="error")
    expected = [(sample, str(code)) for sample, _, code in mne.find_events(raw, "STI", verbose="error")]
    assert len(expected) > 20
    assert read(TriggerReader(1000.0), values, size) == expected


@pytest.mark.parametrize("size", [1, 13, 1000])
def test_an_analogue_pulse_that_chatters_on_both_edges_is_one_event(size):
    values = np.tile([0.1] * 50 + [2.6, 2.4, 2.7] + [4.9] * 40 + [2.4, 2.6, 2.3] + [0.1] * 4, 3)
    expected = [(50, "1"), (150, "1"), (250, "1")]
    assert read(TriggerReader(10_000.0, above=2.5), values, size) == expected
    assert read(TriggerReader(10_000.0, below=2.5), 5 - values, size) == expected


@pytest.mark.parametrize("level", [None, 0.5])
def test_a_trigger_that_is_on_after_a_gap_is_no_event(level):
    reader = TriggerReader(1000.0, level)
    assert reader.read(np.zeros(5)) == []
    reader.interrupt()
    assert read(reader, np.array([1, 1, 0, 0, 0, 1]), 6) == [(5, "1")]


def test_an_analogue_channel_is_not_read_as_digital():
    reader = TriggerReader(1000.0)
    assert reader.read(np.array([0.02, 4.8, 0.01])) == [] and reader.looks_analogue


def held_for(n_samples, *words):
    return np.repeat(words, n_samples)


#: What a channel holds, the arguments with which MNE reads it rightly, and the onsets and codes.
REAL_CHANNELS = {
    "line 16 held on in a signed word": (
        held_for(5, -32768, -32765, -32768, -32767, -32768),
        {"uint_cast": True, "mask": 2**15, "mask_type": "not_and"},
        [(5, "3"), (15, "1")],
    ),
    "line 16 as part of a code": (held_for(5, 0, -32765, 0), {"uint_cast": True}, [(5, "32771")]),
    "codes with a minus sign": (held_for(5, 0, -3, 0, -200, 0), {}, [(5, "3"), (15, "200")]),
    "lines held on": (
        held_for(5, 768, 771, 768, 769, 770, 768),
        {"mask": 255},
        [(5, "3"), (15, "1"), (20, "2")],
    ),
    "a pulse during a button's press": (held_for(5, 0, 256, 259, 256, 0), None, [(5, "256"), (10, "3")]),
    "a button's press that outlasts a pulse": (held_for(5, 0, 3, 259, 256, 0), None, [(5, "3"), (10, "256")]),
    "a code that follows one of its lines": (held_for(5, 0, 1, 3, 0), {}, [(5, "1"), (10, "3")]),
    "lines that switch late": (np.array([0, 0, 1, 5, 7, 7, 7, 6, 4, 0, 0]), None, [(2, "7")]),
    "a line that goes off late": (np.array([0, 1, 1, 1, 3, 2, 2, 2, 0]), None, [(1, "1"), (4, "2")]),
    "pulses of one sample": (np.array([0, 5, 0, 5, 0, 0, 2, 0]), {}, [(1, "5"), (3, "5"), (6, "2")]),
    "line 32 held on": (held_for(5, -(2**31), 3 - 2**31, -(2**31)), None, [(5, "3")]),
}


@pytest.mark.parametrize("size", [1, 4, 1000])
@pytest.mark.parametrize("channel", REAL_CHANNELS)
def test_each_pulse_of_a_real_channel_is_one_event_at_its_onset(channel, size):
    values, arguments, expected = REAL_CHANNELS[channel]
    assert read(TriggerReader(1000.0), values, size) == expected
    if arguments is not None:
        raw = mne.io.RawArray([values], mne.create_info(["STI"], 1000.0, "stim"), verbose="error")
        events = mne.find_events(raw, "STI", verbose="error", **arguments)
        assert [(sample, str(code)) for sample, _, code in events] == expected


def test_any_channel_gives_the_same_events_however_it_is_cut():
    rng = np.random.default_rng(0)
    values = np.repeat(rng.choice([8, 8, 9, 10, 11, 264, 267], 2000), rng.integers(1, 12, 2000))
    whole, *cut = (read(TriggerReader(10_000.0, patience=6), values, size) for size in (len(values), 1, 7))
    assert len(whole) > 500 and cut == [whole, whole]


@pytest.mark.parametrize("size", [1, 200])
@pytest.mark.parametrize("code", ["3", "259"])
def test_a_condition_names_a_pulse_by_its_own_lines_or_by_the_whole_value(code, size):
    window = EpochWindow.of(100.0, (-0.05, 0.15), (0.0, 0.0))
    finder = TrialFinder(TrialPlan(window, "STI", conditions={code: "a"}, open_ended=False), 1, print)
    values, numbers = np.r_[[256] * 30, [259] * 60, [256] * 10], np.arange(100)
    chunks = (slice(start, start + size) for start in range(0, 100, size))
    (trial,) = [
        t for k in chunks for t in finder.push(numbers[None, k], numbers[k] / 100, values[k], (), False)
    ]
    assert (trial.condition, trial.data[0, 5]) == ("a", 30)
