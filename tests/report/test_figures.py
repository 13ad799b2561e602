"""Scales and names, on an array of two kinds of sensor whose recording has a low-pass."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from rtdssp.geometry.load import load_sensors
from rtdssp.geometry.model import build_model
from rtdssp.report import figures
from rtdssp.report.page import write_report
from rtdssp.report.summary import Summary
from rtdssp.service.history import History
from rtdssp.service.processor import Report
from rtdssp.service.settings.fields import FilterSettings
from rtdssp.streams.model import Block, Channel, StreamInfo


def summary_of(magnetometers, gradiometers):
    """The two factors are those by which cleaning lowers each kind."""
    sensors = load_sensors("neuromag306")
    is_mag = np.array(sensors.types)[:, None] == "mag"
    channels = tuple(
        Channel(name, kind, "T" if kind == "mag" else "T/m")
        for name, kind in zip(sensors.names, sensors.types, strict=True)
    )
    info = StreamInfo("two kinds", 600.0, channels, history=FilterSettings().history())
    info = replace(info, measurement={"lowpass": 40.0, "dev_head_t": None, "dig": None, "projs": []})
    noise = np.random.default_rng(0).standard_normal((306, 1800))
    raw = Block(2e-12 * sosfilt(butter(8, 40, fs=600, output="sos"), noise), np.arange(1800) / 600)
    summary = Summary(info, build_model(info.names, sensors), History(600.0), len(raw))
    summary.history.take_in(raw)
    summary.add(0, raw, replace(raw, data=raw.data / np.where(is_mag, magnetometers, gradiometers)), Report())
    return summary


def test_each_kind_has_its_suppression_and_the_one_shown_is_named(tmp_path, read_page):
    write_report(tmp_path / "r.html", summary_of(100, 2), "title", [], [])
    page = read_page(tmp_path / "r.html")
    assert page.tiles["Suppression"] == "40.0 dB / 6.0 dB median magnetometer / gradiometer"
    assert page.tiles["Peak field"].endswith("magnetometers")
    assert "After: magnetometers (fT)" in page.figures["Traces of the whole recording"]
    assert "Grey is above the recording's low-pass of 40 Hz" in page.text


@pytest.mark.parametrize("draw", [figures.traces, figures.close_up])
@pytest.mark.parametrize(("factor", "shared"), [(2, True), (100, False)])
def test_traces_of_similar_size_share_a_unit_and_a_scale(draw, factor, shared):
    before, after = draw(summary_of(factor, factor)).axes[:2]
    assert (before.get_ylim() == after.get_ylim()) == shared
    assert (before.get_title("center")[-4:] == after.get_title("center")[-4:]) == shared


def test_the_band_above_the_low_pass_is_shaded_and_does_not_set_the_scale():
    for ax in figures.spectra(summary_of(2, 2)).axes:
        (shade,), (low, high) = ax.patches, ax.get_ylim()
        assert shade.get_x() == 40 and high < 100 * low
        assert all(low < line.get_ydata()[line.get_xdata() < 40].min() for line in ax.lines)
