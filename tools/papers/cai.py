"""Cai 2019: ten recordings with a vagus nerve stimulator (figures 2 to 4), and their spikes (figure 8).

Each is 12 s under ctf275, with brain activity, one spike of 300 nAm, and a moving stimulator that pulses from
7 s. It is cleaned and band-passed from 1 to 70 Hz, and the error is relative to signal plus noise. For the
paper's setting, ζ counts the Gram matrix's eigenvalues above 1e-3 of the largest. Noise cancelling uses the
strongest channel.

Champagne gets 300 ms about the spike, a baseline of 1 s and an 8 mm grid. The spike is placed at its peak or,
in brackets, by its power over the 300 ms. The simulated stimulator has few patterns, and the baseline holds
them too, so Champagne often copes without cleaning.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import welch

import rtdssp
from papers import figures as draw
from papers.page import claims, spread, table
from papers.streaming import streamed
from rtdssp.arrays import FloatArray
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.methods.result import unchanged
from rtdssp.simulate import focal
from rtdssp.simulate.scores import intensity, paper_options, spike_error

FREE, RAW, ANC = "Interference-free", "Not cleaned", "Noise cancelling"
PAPER, DEFAULT, STREAM = "DSSP, paper's setting", "DSSP, default, offline", "DSSP, default, streaming"
STYLES = {
    RAW: (draw.GREY, "x"),
    ANC: (draw.ORANGE, "s"),
    DEFAULT: (draw.BLUE, "o"),
    STREAM: (draw.GREEN, "^"),
    FREE: ("black", "_"),
}
RATIOS = np.geomspace(10, 100, 10)
SETTLING = 2.0  # seconds left out of every measure, in which the streaming filter first meets the implant
FREQUENCIES = np.arange(1, 71)
NEAR = 15.0  # mm


@dataclass(frozen=True)
class Measures:
    """Of one way of cleaning, with a row for each recording."""

    peak: FloatArray  # pT
    error: FloatArray
    miss: FloatArray  # mm, at the spike's peak
    window_miss: FloatArray  # mm, by the power over the whole 300 ms
    spectra: FloatArray  # (n_recordings, n_channels, n_frequencies), in fT²/Hz


def run(figures: Path) -> dict[str, str]:
    leadfield, grid = rtdssp.make_leadfield("ctf275"), focal.brain_grid(builtin_sensors("ctf275"))
    recordings = [
        _measure(focal.spike_scene(1, ratio=ratio, seed=seed), leadfield, *grid)
        for seed, ratio in enumerate(RATIOS)
    ]
    measures = {
        name: Measures(*map(np.array, zip(*(each[name] for each in recordings), strict=True)))
        for name in recordings[0]
    }
    _draw(measures, figures / "cai.png")

    lower = {
        name: 100 * (1 - each.peak.mean() / measures[RAW].peak.mean()) for name, each in measures.items()
    }
    found = {name: int((each.miss <= NEAR).sum()) for name, each in measures.items()}
    power = {name: each.spectra.sum(axis=2) for name, each in measures.items()}
    better = {name: 100 * np.mean(power[name] < power[ANC]) for name in (DEFAULT, STREAM)}

    def reduction(name: str, band: slice) -> float:
        return float(
            10 * np.log10(measures[RAW].spectra[..., band].sum() / measures[name].spectra[..., band].sum())
        )

    low, high = slice(0, 29), slice(29, None)
    rows = [
        (
            name,
            f"{each.peak.mean():.1f}",
            spread(each.error),
            f"{reduction(name, low):.0f}",
            f"{reduction(name, high):.0f}",
            spread(each.miss, 0),
            f"{found[name]} ({(each.window_miss <= NEAR).sum()})",
        )
        for name, each in measures.items()
    ]
    header = [
        "Cleaning",
        "Mean peak (pT)",
        "Error",
        "Fall below 30 Hz (dB)",
        "Fall from 30 Hz (dB)",
        "Spike off by (mm)",
        "Spikes within 15 mm",
    ]
    return {
        "cai-claims": claims(
            (
                "The peak field falls by 96 %, from 62.1 to 2.4 pT",
                f"{lower[DEFAULT]:.0f} % offline and {lower[STREAM]:.0f} % streaming, from "
                f"{measures[RAW].peak.mean():.1f} pT; a perfect filter gives {lower[FREE]:.0f} %",
                min(lower[DEFAULT], lower[STREAM]) > 90,
            ),
            (
                "DSSP lowers every channel's power more than noise cancelling does",
                f"in {better[DEFAULT]:.0f} % of channels offline and {better[STREAM]:.0f} % streaming",
                min(better.values()) > 90,
            ),
            (
                "Below 30 Hz, DSSP removes far more than noise cancelling",
                f"{reduction(DEFAULT, low):.0f} dB offline and {reduction(STREAM, low):.0f} dB streaming, "
                f"against {reduction(ANC, low):.0f} dB",
                min(reduction(DEFAULT, low), reduction(STREAM, low)) > reduction(ANC, low) + 3,
            ),
            (
                "Above 30 Hz, little changes",
                f"{reduction(DEFAULT, high):.0f} dB goes offline, since the simulated lead pulses at 30 Hz",
                reduction(DEFAULT, high) < 3,
            ),
            (
                "Before cleaning, Champagne fails in 9 cases of 10",
                f"{len(RATIOS) - found[RAW]} of 10 spikes are more than 15 mm off",
                found[RAW] <= 3,
            ),
            (
                "After cleaning, it localises all 10",
                f"{found[DEFAULT]} of 10 spikes within 15 mm offline, and {found[STREAM]} streaming",
                min(found[DEFAULT], found[STREAM]) >= 9,
            ),
        ),
        "cai": table(header, rows),
    }


def _measure(
    spikes: focal.Spikes, leadfield: FloatArray, voxels: FloatArray, fine_leadfield: FloatArray
) -> dict[str, tuple[float, float, float, float, FloatArray]]:
    scene, peak = spikes.scene, int(spikes.peaks[0])
    data, start = scene.data, round(SETTLING * scene.sfreq)
    results = {
        FREE: unchanged(scene.truth),
        RAW: unchanged(data),
        ANC: rtdssp.anc(data),
        PAPER: rtdssp.dssp(data, leadfield, *paper_options(leadfield)),
        DEFAULT: rtdssp.dssp(data, leadfield),
        STREAM: streamed(scene, leadfield, peak),
    }
    truth, measured = focal.clinical_band(scene.truth[:, start:]), {}
    for name, result in results.items():
        cleaned = focal.clinical_band(result.cleaned[:, start:])
        event, baseline = focal.cut_spike(cleaned, peak - start)
        sources = rtdssp.champagne(event, fine_leadfield, baseline, matrix=result.matrix)
        measured[name] = (
            1e12 * float(np.abs(cleaned).max()),
            float(np.linalg.norm(cleaned - truth) / np.linalg.norm(truth)),
            1e3 * spike_error(sources, voxels, spikes.places[0]),
            1e3 * float(np.linalg.norm(voxels[intensity(sources).argmax()] - spikes.places[0])),
            1e30 * welch(cleaned, scene.sfreq, nperseg=round(scene.sfreq))[1][:, FREQUENCIES],
        )
    return measured


def _draw(measures: dict[str, Measures], path: Path) -> None:
    figure, ((peaks, misses), (channels, spectra)) = draw.panels(2, 2, 6.2)
    numbers = np.arange(1, len(RATIOS) + 1)
    before = np.sqrt(measures[RAW].spectra.sum(axis=2))
    for place, (name, (colour, marker)) in enumerate(STYLES.items()):
        each, beside = measures[name], numbers + 0.12 * (place - 2)
        peaks.semilogy(beside, each.peak, marker, color=colour, markersize=5, label=name)
        misses.semilogy(beside, each.miss, marker, color=colour, markersize=5)
        spectra.semilogy(
            FREQUENCIES, each.spectra.mean(axis=(0, 1)), ":" if name == FREE else "-", color=colour
        )
        if name in (ANC, DEFAULT, STREAM):
            after = np.sqrt(each.spectra.sum(axis=2))
            some = np.s_[:, place % 3 :: 3]  # other channels for each, or one would hide the next
            channels.loglog(before[some], after[some], marker, color=colour, markersize=1.2, alpha=0.5)
    channels.axline((1e3, 1e3), (1e4, 1e4), color=draw.GREY, linewidth=0.8)
    misses.axhline(NEAR, color=draw.GREY, linewidth=0.8)
    peaks.set(title="Peak field", xlabel="Recording", ylabel="pT", xticks=numbers)
    misses.set(
        title="Champagne's error; the line is at 15 mm", xlabel="Recording", ylabel="mm", xticks=numbers
    )
    channels.set(
        title="Every third channel's RMS; the line is no change",
        xlabel="Before (fT)",
        ylabel="After (fT)",
        ylim=(50, None),
    )
    spectra.set(title="Mean spectrum", xlabel="Frequency (Hz)", ylabel="fT²/Hz", xlim=(1, 70))
    figure.legend(loc="outside lower center", ncols=5, handletextpad=0.2, columnspacing=1.2)
    draw.save(figure, path)
