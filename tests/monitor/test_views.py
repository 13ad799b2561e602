"""The numbers behind the pictures."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter
from support.stimulation import TRIGGER, offline, stimulation

from rtdssp.geometry.load import load_sensors
from rtdssp.geometry.model import build_model
from rtdssp.monitor.alerts import alerts
from rtdssp.monitor.averages import above_noise, at_their_peaks, current_map, removal_from
from rtdssp.monitor.history import History
from rtdssp.monitor.kept import SourceMap
from rtdssp.monitor.layout import Layout
from rtdssp.monitor.messages import Evoked, Setup
from rtdssp.monitor.regions import regions
from rtdssp.monitor.spectra import spectra
from rtdssp.service.recorder import RecordingStatus
from rtdssp.service.status import Counts, Ledger
from rtdssp.streams.model import Channel, StreamInfo


def layout_of(array, unit="T"):
    sensors = load_sensors(array)
    info = StreamInfo(array, 1000.0, tuple(Channel(name, unit=unit) for name in sensors.names))
    return Layout(Setup(info, build_model(sensors.names, sensors)))


def test_spectra_give_the_density_of_noise_and_the_place_of_a_line():
    noise = np.random.default_rng(0).normal(500, 5 * np.sqrt(500), (20, 4000))  # 5 per root hertz
    noise[3, 2000] = np.nan
    history = History(1000.0, np.zeros(20, bool))
    history.add(100 * noise, 100 * noise, 0.0)
    history.skip(10)  # what came before a gap does not count
    noise = noise[:, :3000]
    history.add(noise + 1000 * np.sin(2 * np.pi * 50 * np.arange(3000) / 1000), noise, 5.0)
    frequencies, (raw, cleaned) = spectra(history.past(), 1000.0, np.arange(20), np.full(20, 2.0))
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
    patterns = removal_from(average, layout_of("msg120"))
    left = spine.artifact - patterns @ np.linalg.pinv(patterns) @ spine.artifact
    strongest = at_their_peaks(patterns, average, layout_of("msg120"))[:, 0]
    assert np.abs(strongest).max() == pytest.approx(np.abs(spine.artifact).max(), rel=0.2, abs=0)
    assert patterns.shape == (120, average.rank)
    assert np.linalg.norm(left) < 0.1 * np.linalg.norm(spine.artifact)


def test_the_banner_tells_silence_from_a_lost_service_and_shows_a_failing_disk():
    status = replace(Ledger(0.05).snapshot(()), state="running", counts=Counts(samples_out=1))
    assert alerts(status, 0.5, 0.1) == []
    assert [alert.title for alert in alerts(status, 0.5, 3.0)] == ["No data"]
    assert [alert.title for alert in alerts(status, 9.0, 0.1)] == ["Out of date"]
    (alert,) = alerts(replace(status, recordings=(RecordingStatus("a.xdf", 0, 9, "disk full"),)), 0.5, 0.1)
    assert (alert.level, alert.detail, alert.stale) == ("alarm", "a.xdf: disk full", False)


@pytest.mark.parametrize("array", ["ctf151", "ctf275", "neuromag306"])
@pytest.mark.parametrize("by_name", [True, False])
def test_regions_hold_every_sensor_once_and_lie_where_they_are_called(array, by_name):
    described = layout_of(array).description()
    names, (x, y) = described["channels"], described["places"]
    found = regions(names if by_name else [f"A{k}" for k in range(len(names))], described["places"], True)
    assert sorted(row for rows in found.values() for row in rows) == list(range(len(names)))
    assert x[found["Left temporal"]].mean() < -1 < 1 < x[found["Right temporal"]].mean()
    assert y[found["Left occipital"]].mean() < -0.8 < 0.5 < y[found["Left frontal"]].mean()
    if by_name and array != "neuromag306":
        assert {names[row][:3] for row in found["Right parietal"]} == {"MRP"}
    if by_name and array == "neuromag306":
        assert len(found) == 8 and names.index("MEG 0113") in found["Left temporal"]


def test_a_flat_array_and_one_without_positions_have_regions_too():
    assert len(layout_of("msg120").description()["regions"]) == 6
    assert regions(["a", "b"], None, False) == {"Sensors 1–1": [0], "Sensors 2–2": [1]}


@pytest.mark.parametrize(
    ("array", "towards", "name"),
    [
        ("ctf151", (-1, 1, 0), "left front"),
        ("ctf151", (0, 0, 1), "upper"),
        ("msg120", (1, -1, 0), "bottom right"),
    ],
)
def test_the_worst_region_is_found_and_named_and_is_no_single_point(array, towards, name):
    layout = layout_of(array)
    points = layout.model.points
    distances = np.linalg.norm(points - points[(points @ towards).argmax()], axis=1)
    kept = np.where(distances < 0.04, 0.4, 0.98)
    kept[distances.argmax()] = 0.1
    view = SourceMap(layout).view(kept)
    assert name in view["worst"]["name"] and view["worst"]["kept"] == pytest.approx(0.4, abs=0.05)
    assert all(side["kept"].min() == 0.1 and side["kept"].max() == 0.98 for side in view["views"])


def test_only_a_response_stands_above_the_noise():
    spine, rows = stimulation(), np.arange(120)
    (average,) = offline(spine.info, spine.blocks(), events=TRIGGER)[1].averages
    ratios, stands_out = above_noise(average, rows)
    assert stands_out[np.linalg.norm(spine.response, axis=0).argmax()] and ratios.max() > 10
    assert not stands_out[average.times < 0].any() and not stands_out[average.times > 0.012].any()

    # Brain noise is the hard case: a few slow sources, so that some latency is always well above the mean.
    rng, n_fooled = np.random.default_rng(0), 0
    for _ in range(200):
        courses = lfilter([1], [1, -0.8], rng.standard_normal((2, 6, len(average.times))))
        noise, other = rng.standard_normal((120, 6)) @ courses
        snr = np.sqrt(max((noise**2).sum() / (other**2).sum() - 1, 0))
        n_fooled += above_noise(SimpleNamespace(times=average.times, cleaned=noise, snr=snr), rows)[1].any()
    assert n_fooled <= 4
