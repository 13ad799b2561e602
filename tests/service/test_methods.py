"""Each ``method``, through the service."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.linalg import norm
from support.service import sample
from support.stimulation import ALONE, TRIGGER, offline, stimulation

import rtdssp
from rtdssp.errors import UserError
from rtdssp.geometry.fields import biot_savart
from rtdssp.recordings.sinks import whole_file
from rtdssp.service.settings.fields import RunSettings
from rtdssp.simulate import auditory
from rtdssp.streams.model import Block, Channel, StreamInfo
from rtdssp.streams.sensors import described_sensors, with_sensors


def averages(spine, **settings):
    return offline(spine.info, spine.blocks(), events=TRIGGER, **settings)[1].averages


def write(path, info, data):
    with whole_file(path) as sink:
        sink.open(info)
        sink.write(Block(data, np.arange(data.shape[1]) / info.sfreq))
    return path


@pytest.mark.parametrize("method", ["csp", "ssp"])
def test_the_artifact_run_may_be_a_code_a_recording_or_an_average(method, tmp_path):
    spine, alone = stimulation(), stimulation((ALONE,) * 12, seed=1)
    # The channels of the other run come in another order.
    path = write(
        tmp_path / "a_raw.fif", replace(alone.info, channels=alone.info.channels[::-1]), alone.data[::-1]
    )
    averages(alone, rank=0, save_average=tmp_path / "a-ave.fif")
    expected = getattr(rtdssp, method)(spine.mean_of(spine.data), alone.mean_of(alone.data))
    both = replace(spine, data=np.hstack([alone.data, spine.data]))
    for data, artifact in ((spine, path), (spine, tmp_path / "a-ave.fif"), (both, f"code:{ALONE}")):
        average = averages(data, method=method, artifact=artifact)[0]
        assert norm(average.cleaned - expected.cleaned) < 1e-3 * norm(expected.cleaned)
        spine.assert_cleaned(average.cleaned, error=0.2, kept=0.5)


@pytest.mark.parametrize(
    ("change", "rows", "message"),
    [
        ({"sfreq": 20_000.0}, np.s_[:], "20000 Hz and the data at 10000 Hz"),
        ({}, np.s_[3:], "lacks 3 of the channels"),
        ({}, np.s_[:120], 'a_raw.fif: --events names "STI 014"'),
    ],
)
def test_an_artifact_run_that_does_not_match_is_refused(change, rows, message, tmp_path):
    alone = stimulation((ALONE,) * 4)
    info = replace(alone.info, channels=alone.info.channels[rows], **change)
    with pytest.raises(UserError, match=message):
        averages(stimulation(), method="csp", artifact=write(tmp_path / "a_raw.fif", info, alone.data[rows]))


def test_a_bad_channel_rejects_no_artifact_trial_however_it_is_spelled(tmp_path, caplog):
    alone = stimulation((ALONE,) * 12, seed=1)
    path = alone.changed((0, alone.onsets[9] + 20), 1e-6).save(tmp_path / "a_raw.fif")
    with caplog.at_level("INFO", "rtdssp"):
        averages(stimulation(), method="ssp", artifact=path, bad=alone.info.names[0].lower())
    assert "averaged 12 artifact-only trials" in caplog.text


def test_a_saved_average_has_the_sensors_that_its_recording_did_not_place(tmp_path):
    spine = stimulation()
    as_edf_has_it = mne.create_info(spine.info.names, spine.info.sfreq, ["eeg"] * 120 + ["stim"])
    averages(
        replace(spine, info=replace(spine.info, measurement=as_edf_has_it)),
        save_average=tmp_path / "a-ave.fif",
    )
    saved = mne.read_evokeds(tmp_path / "a-ave.fif", 0, verbose="error")
    assert set(saved.get_channel_types()) == {"mag"}
    np.testing.assert_allclose(saved.info["chs"][7]["loc"], spine.info.channels[7].loc, atol=1e-6)


def test_ssp_cleans_a_stream_from_an_empty_room_recording_or_a_position(tmp_path):
    data, rng = sample(), np.random.default_rng(1)
    noise = 2e-14 * rng.standard_normal(data.signal.shape)
    room = write(tmp_path / "room_raw.fif", data.info, np.vstack([data.interference + noise, data.data[-1]]))
    cleaned, report = offline(data.info, data.blocks(100), method="ssp", artifact=room)
    data.assert_cleaned(cleaned, slice(None))
    assert report.rank == 2

    patterns = biot_savart(described_sensors(data.info), (0.1, 0, -0.3))
    field = patterns @ rng.standard_normal((3, 1200))
    field *= data.interference.std() / field.std()
    moved = replace(data, data=np.vstack([data.signal + field, data.data[-1]]).astype(np.float32))
    moved.data[0] += 1e-9 * rng.standard_normal(1200)
    cleaned, _ = offline(
        data.info, moved.blocks(100), method="ssp", artifact="point:0.1,0,-0.3", bad=data.info.names[0]
    )
    expected = rtdssp.ssp(
        data.signal[1:], patterns[1:]
    ).cleaned  # a far source's field is much like a brain's
    assert norm(cleaned[1:151] - expected) < 1e-3 * norm(expected) and norm(expected) > 0.7 * norm(
        data.signal
    )

    quiet = write(tmp_path / "quiet_raw.fif", data.info, np.vstack([noise, data.data[-1]]))
    with pytest.raises(UserError, match="stands above its noise"):
        offline(data.info, data.blocks(100), method="ssp", artifact=quiet)


def test_anc_cleans_a_stream_from_references_in_any_unit_whatever_the_chunks():
    data = sample()
    references = (1e12 * data.interference[:2] + 5).astype(np.float32)
    info = replace(data.info, channels=(*data.info.channels, Channel("R1", "misc"), Channel("R2", "misc")))
    data = replace(data, info=info, data=np.vstack([data.data, references]))
    cleaned, report = offline(info, data.blocks(100), method="anc", reference=["R1", "R2"])
    data.assert_cleaned(cleaned - cleaned[:, 600:].mean(axis=1, keepdims=True))
    assert report.rank == 2
    np.testing.assert_array_equal(cleaned[151:], data.data[151:])
    np.testing.assert_array_equal(
        offline(info, data.blocks(17), method="anc", reference=["R1", "R2"])[0], cleaned
    )


def test_anc_takes_the_strongest_channel_if_given_none():
    data = sample()
    field = np.outer(np.r_[20, np.ones(150)], data.interference[0])
    data = replace(
        data, data=np.vstack([data.signal + field, data.data[-1]]).astype(np.float32), interference=field
    )
    cleaned, _ = offline(data.info, data.blocks(100), method="anc")
    data.assert_cleaned(cleaned - cleaned[:, 600:].mean(axis=1, keepdims=True))


def test_anc_cleans_an_average_and_its_stream_from_references():
    spine = stimulation()
    mixtures = np.linalg.svd(spine.artifact)[0][:, :4].T * 1e12
    references = np.tile(np.pad(mixtures @ spine.artifact, ((0, 0), (0, 49))), 12).astype(np.float32)
    steady = spine.data[:120, 200:250].mean(axis=1, keepdims=True) + np.tile(
        np.pad(spine.artifact + spine.response, ((0, 0), (0, 49))), 12
    )
    names = [f"R{k}" for k in range(4)]
    info = replace(spine.info, channels=(*spine.info.channels, *(Channel(name, "misc") for name in names)))
    spine = replace(
        spine, info=info, data=np.vstack([steady, spine.data[120], references]).astype(np.float32)
    )
    stream, report = offline(info, spine.blocks(), events=TRIGGER, method="anc", reference=names)
    for average in (report.averages[0].cleaned, spine.mean_of(stream, slice(1, None))):
        spine.assert_cleaned(average)
    np.testing.assert_array_equal(stream[121:], references)


@pytest.mark.parametrize(
    ("method", "function"),
    [
        ("pcem", rtdssp.pcem),
        ("ppce", lambda epoch: rtdssp.ppce(epoch, auditory.N_BASELINE)),
        ("etdm", rtdssp.etdm),
        ("ppce-etdm", lambda epoch: rtdssp.etdm(epoch, auditory.N_BASELINE)),
    ],
)
def test_kims_methods_clean_each_trial_before_it_is_averaged(method, function):
    scenes, sensors = auditory.alpha_epochs(9), auditory.cap37()
    channels = (*(Channel(name, unit="0") for name in sensors.names), Channel(TRIGGER, "stim", "0"))
    info = with_sensors(StreamInfo("cap", auditory.SFREQ, channels, "float64"), range(37), sensors)
    data = np.hstack([np.vstack([scene.data, np.arange(500) == auditory.N_BASELINE]) for scene in scenes])
    blocks = [Block(data, np.arange(data.shape[1]) / info.sfreq)]
    stream, report = offline(info, blocks, events=TRIGGER, method=method, epoch="-0.3,0.698", baseline="off")
    expected = np.mean([function(scene.data).cleaned for scene in scenes], axis=0)
    assert norm(report.averages[0].cleaned - expected) < 1e-9 * norm(expected)
    np.testing.assert_array_equal(stream, data)


def test_tsss_refuses_an_array_that_is_no_helmet():
    with pytest.raises(UserError, match="needs a helmet"):
        offline(stimulation().info, stimulation().blocks(), method="tsss")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "csp"}, "csp works on stimulus-locked trials. Add --events"),
        ({"method": "ppce-etdm"}, "Add --events"),
        ({"method": "ica"}, "method cannot be 'ica'.*'dssp'"),
        ({"method": "tsss", "events": "a"}, "continuous stream"),
        ({"method": "tsss", "n-signal": 3}, "--n-signal is for --method dssp"),
        ({"method": "tsss", "source-space": "helmet"}, "tsss does not use a source space"),
        ({"method": "anc", "source-space": "helmet", "monitor": 8765}, "anc does not use a source space"),
        ({"method": "pcem", "events": "a", "source-space": "helmet"}, "pcem does not use a source space"),
        ({"method": "tsss", "forward": "a-fwd.fif"}, "--forward cannot apply"),
        ({"method": "ssp"}, "--artifact point"),
        ({"method": "ssp", "artifact": "code:2"}, "Add --events"),
        ({"method": "ssp", "artifact": "point:1,2"}, "point:x,y,z"),
        ({"method": "csp", "events": "a", "artifact": "point:0,0,1"}, "time course"),
        ({"method": "csp", "events": "a", "artifact": "code:2", "condition": "b=2"}, "code 2 is given twice"),
        ({"artifact": "a.fif"}, "--artifact is for --method csp or ssp"),
        ({"reference": "a"}, "--reference is for --method anc"),
        ({"epoch": "0,1"}, "--epoch is for stimulus-locked"),
        ({"events": "a", "window": 5}, "--window cannot apply"),
        ({"events": "a", "epoch": "15ms,-5ms"}, "lower first"),
        ({"events": "a", "epoch": [1, 2, 3]}, "two times"),
        ({"events": "a", "band": "-1,nan"}, "two frequencies"),
        ({"events": "a", "reject": "3e-12"}, "multiple of a channel's usual size"),
        ({"events": "a", "condition": "left="}, "NAME=CODE"),
        ({"events": "a", "trigger-above": 0, "trigger-below": 1}, "either above or below"),
        ({"events": "markers", "trigger-above": 1}, "for a trigger channel"),
        ({"events": "lsl://a"}, "--events markers"),
        ({"events": "a", "save-average": "mean.fif"}, "-ave.fif"),
        ({"events": "a", "out-average": "a.xdf"}, "--save-average"),
        ({"events": "a", "out-average": "lsl://b"}, "two outputs"),
    ],
)
def test_settings_that_do_not_go_together_are_explained(settings, message):
    with pytest.raises(UserError, match=message):
        RunSettings.parse({"in": "lsl://a", "out": "lsl://b", **settings})


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "ssp", "artifact": "a.fif"}, {"method": "pcem", "events": "a", "monitor": 8765}],
)
def test_a_source_space_is_taken_wherever_it_has_an_effect(settings):
    parsed = RunSettings.parse({"in": "lsl://a", "out": "lsl://b", "source-space": "helmet", **settings})
    assert parsed.source_space == "helmet"
