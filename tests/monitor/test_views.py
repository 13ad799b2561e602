"""The numbers behind the pictures."""

from dataclasses import replace

import numpy as np
import pytest
from support.stimulation import TRIGGER, offline, stimulation

from rtdssp.geometry.load import load_sensors
from rtdssp.geometry.model import build_model
from rtdssp.monitor.alerts import alerts
from rtdssp.monitor.averages import current_map, removal_from
from rtdssp.monitor.layout import Layout
from rtdssp.monitor.messages import Evoked, Setup
from rtdssp.monitor.spectra import Spectra
from rtdssp.monitor.traces import SECONDS, Traces
from rtdssp.service.recorder import RecordingStatus
from rtdssp.service.status import Counts, Ledger
from rtdssp.streams.model import Channel, StreamInfo


def layout_of(array, unit="T"):
    sensors = load_sensors(array)
    info = StreamInfo(array, 1000.0, tuple(Channel(name, unit=unit) for name in sensors.names))
    return Layout(Setup(info, build_model(sensors.names, sensors)))


@pytest.mark.parametrize("size", [37, 40_000])
def test_a_one_sample_spike_survives_decimation_and_the_offset_does_not(size):
    cleaned = np.full((2, 40_000), 1000.0)
    raw = cleaned.copy()
    raw[1, 10_000] -= 8
    traces = Traces(2, 40_000.0)
    for start in range(0, 40_000, size):
        traces.add(raw[:, start : start + size], cleaned[:, start : start + size])
    values, step = traces.view([1], 1.0, 100)
    assert values.shape == (3, 1, 2, 100) and step == pytest.approx(0.01)
    for low, high in values[[0, 2], 0]:
        assert low.argmin() == 25 and low.min() == pytest.approx(-8, abs=0.1) and abs(high).max() < 0.1
    assert not values[1].any()


def test_missing_samples_are_a_break_also_once_the_ring_has_wrapped():
    traces, ones = Traces(1, 100.0), np.ones((1, round(150 * SECONDS)))
    traces.add(ones[:, :30], ones[:, :30])
    assert np.isfinite(traces.view([0], SECONDS, 2000)[0][0, 0, 0]).sum() == 30
    traces.add(ones, ones)
    traces.skip(20)
    traces.add(ones[:, :30], ones[:, :30])
    assert np.flatnonzero(np.isnan(traces.view([0], 1.0, 100)[0][0, 0, 0])).tolist() == list(range(50, 70))


def test_spectra_give_the_density_of_noise_and_the_place_of_a_line():
    noise = np.random.default_rng(0).normal(500, 5 * np.sqrt(500), (20, 4000))  # 5 per root hertz
    noise[3, 2000] = np.nan
    spectra = Spectra(1000.0)
    spectra.add(noise + 1000 * np.sin(2 * np.pi * 50 * np.arange(4000) / 1000), noise)
    frequencies, (raw, cleaned) = spectra.view(np.arange(20), np.full(20, 2.0))
    assert frequencies[raw.argmax()] == 50
    assert np.median(cleaned) == pytest.approx(10, rel=0.1)


def test_each_kind_of_sensor_has_its_unit_and_maps_show_one_kind():
    vectorview = layout_of("neuromag306")
    assert set(zip(vectorview.units, vectorview.factors, strict=True)) == {("fT", 1e15), ("fT/cm", 1e13)}
    assert len(vectorview.description()["mapped"]) == 102
    spinal = layout_of("msg120", "pT")
    assert spinal.factors == pytest.approx(1000)
    assert {spinal.model.names[row][-1] for row in spinal.description()["mapped"]} == {"Z"}
    assert set(layout_of("msg120", "counts").units) == {"counts"}


def test_the_current_map_finds_a_dipole_and_its_direction_without_the_bad_channel():
    layout = layout_of("msg120", "fT")
    points, good = layout.model.points, np.arange(120) != 7
    voxel = np.linalg.norm(points - points.mean(axis=0) - (0.02, -0.01, 0), axis=1).argmin()
    field = 1e6 * layout.model.leadfield[:, [3 * voxel + 1]]
    field[7] = 1e9
    average = Evoked("1", np.zeros(1), field, field, 1, 0, 1.0, (), np.eye(120), np.zeros(0), 0)
    image = current_map(average, layout, good, 0)
    peak = image["strengths"].argmax()
    assert np.linalg.norm(image["places"][:, peak] - points[voxel, :2]) < 0.008
    assert image["arrows"][1, peak] > 0.95


def test_the_patterns_of_an_average_span_its_artifact():
    spine = stimulation()
    (average,) = offline(spine.info, spine.blocks(), events=TRIGGER)[1].averages
    patterns = removal_from(average, layout_of("msg120")).patterns
    left = spine.artifact - patterns @ np.linalg.pinv(patterns) @ spine.artifact
    assert patterns.shape == (120, average.rank)
    assert np.linalg.norm(left) < 0.1 * np.linalg.norm(spine.artifact)


def test_the_banner_tells_silence_from_a_lost_service_and_shows_a_failing_disk():
    status = replace(Ledger(0.05).snapshot(()), state="running", counts=Counts(samples_out=1))
    assert alerts(status, 0.5, 0.1) == []
    assert [alert.title for alert in alerts(status, 0.5, 3.0)] == ["No data"]
    assert [alert.title for alert in alerts(status, 9.0, 0.1)] == ["Out of date"]
    (alert,) = alerts(replace(status, recordings=(RecordingStatus("a.xdf", 0, 9, "disk full"),)), 0.5, 0.1)
    assert (alert.level, alert.detail, alert.stale) == ("alarm", "a.xdf: disk full", False)
