"""The README's table and picture: the scenes of one array, beside what a lab would otherwise do."""

from pathlib import Path

import mne
import numpy as np
from papers.figures import BLUE, GREY, ORANGE, panels, save
from papers.page import table

from scenes import entries, together
from scenes.rows import Row

ARRAY = "Neuromag"  # the one that tSSS is made for
_NAMES = {
    "none": "No cleaning",
    "paper": "The paper's DSSP",
    "tSSS": "MNE's tSSS, without fine calibration",
    "live": "**rtdssp, live**",
    "offline": "**rtdssp, on a file**",
}
_N_SHOWN, _SHOWN = 6, (8.0, 14.0)  # channels and seconds


def tsss(info: mne.Info, data: np.ndarray) -> np.ndarray:
    """Only its temporal projection, since the spatial step would count as an error beside the truth."""
    raw = mne.io.RawArray(data, info)
    options = {"st_duration": 10.0, "st_only": True, "bad_condition": "ignore"}
    return mne.preprocessing.maxwell_filter(raw, (0.0, 0.0, 0.04), **options).get_data()


RIVALS: dict[str, entries.Entry] = {"tSSS": tsss, "none": lambda _, data: data}


def summary(rows: list[Row]) -> str:
    lines = []
    for entry, name in _NAMES.items():
        own = [r for r in rows if r.part == "together" and r.entry == entry and r.scene.startswith(ARRAY)]
        errors, gains = np.array([(row.error, row.gain) for row in own]).T
        kept = "" if entry == "none" else f"{max(gains.min(), 0):.0%}".replace("%", " %")
        lines.append([name, *(f"{float(f'{x:.2g}'):g}" for x in (np.median(errors), errors.max())), kept])
    return table(["", "Median error", "Worst error", "Least signal kept"], lines)


def picture(data: Path, seed: int, path: Path) -> None:
    """Draw the gradiometers that see the spikes best, before and after the live filter."""
    case = together.Case(ARRAY, "two implants", 30, "spikes", 0.01, 1000 * seed + 900)
    info, scene, spikes = together.build(data, case)
    times, rows = np.arange(spikes.shape[1]) / scene.sfreq, mne.pick_types(info, meg="grad")
    rows = np.sort(rows[np.argsort(-spikes[rows].std(axis=1))[:_N_SHOWN]])
    shown = (times >= _SHOWN[0]) & (times < _SHOWN[1])
    before, after, truth = (
        1e13 * (x[rows][:, shown] - np.median(x[rows][:, shown], axis=1, keepdims=True)).T
        for x in (scene.data, entries.live(info, scene.data), scene.truth)
    )
    figure, (left, right) = panels(1, 2, 2.6, sharey=True)
    places = -0.9 * np.abs(truth).max() * np.arange(_N_SHOWN)
    left.plot(times[shown], before + places, color=GREY, linewidth=0.5)
    right.plot(times[shown], truth + places, color=ORANGE, linewidth=1.2)
    right.plot(times[shown], after + places, color=BLUE, linewidth=0.5)
    left.set_yticks(places, [info.ch_names[row] for row in rows])
    left.set(
        title="Simulated spikes under a stimulator and dental metal", ylim=(places[-2] * 1.6, -places[2])
    )
    right.set_title("Cleaned live (blue) over the truth (orange), on the same scale")
    for axes in (left, right):
        axes.set(xlabel="Time (s)", xlim=_SHOWN)
    save(figure, path)
