"""Sekihara 2016: three MEG sources under one interferer (figures 7 to 9), and SSP (figure 19).

Three rhythms lie under ctf275, with noise at a tenth of their field. The interferer is 100 times as large,
and lies below the head (A) or on the source space's border (B), where removing it must cost signal. ζ is 40.
The beamformer scans the plane x = 0. The worst source is the largest distance from a source to the nearest of
the three highest peaks. With almost no regularisation and an exact lead field, the beamformer nulls one
interferer by itself.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import rtdssp
from papers import figures as draw
from papers.page import claims, spread, table
from papers.streaming import streamed
from rtdssp.arrays import FloatArray
from rtdssp.methods.result import Result, unchanged
from rtdssp.simulate import focal
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.scores import peak_errors

FREE, RAW, BARE = "Interference-free", "Not cleaned", "Not cleaned, `reg=1e-6`"
PAPER, DEFAULT, STREAM = "Paper's setting", "Default, offline", "Default, streaming"
PLACES = {"A": focal.INTERFERER_A, "B": focal.INTERFERER_B}
SEEDS = range(3)
N_TIMES = 1200  # the paper's; the streaming filter has had as many again before them
VOXEL = 5.0  # mm


@dataclass(frozen=True)
class Outcome:
    rank: int
    error: float
    kept: float  # per cent of the signal's amplitude
    miss: float  # mm, of the worst placed source
    cleaned: FloatArray
    image: FloatArray


def run(figures: Path) -> dict[str, str]:
    voxels = focal.midplane_voxels()
    plane, volume = focal.box_leadfield(voxels), focal.box_leadfield(focal.box_voxels(0.01))
    outcomes: dict[tuple[str, str], list[Outcome]] = {}
    for label, place in PLACES.items():
        for seed in SEEDS:
            whole = focal.three_source_scene(place, n_times=2 * N_TIMES, seed=seed)
            scene = _last_part(whole)
            for name, result in _clean(whole, scene, volume).items():
                reg = 1e-6 if name == BARE else 0.05
                sources = rtdssp.beamformer(result.cleaned, plane, matrix=result.matrix, reg=reg)
                miss = 1e3 * peak_errors(sources, voxels, focal.THREE_SOURCES).max()
                # The interference is too large for its projection on the signal to say what was kept.
                kept = 100 * np.vdot(result.matrix @ scene.signal, scene.signal) / np.sum(scene.signal**2)
                power = np.linalg.norm(sources, axis=2, keepdims=True)
                outcome = Outcome(
                    result.rank, _error(result.cleaned, scene), kept, miss, result.cleaned, power
                )
                outcomes.setdefault((label, name), []).append(outcome)
    _draw_images(outcomes, voxels, figures / "sekihara-meg.png")
    left = _ssp(outcomes, figures / "sekihara-ssp.png")

    def of(label: str, name: str, measure: str) -> FloatArray:
        return np.array([getattr(outcome, measure) for outcome in outcomes[label, name]])

    measures = (("rank", 0), ("error", 2), ("kept", 0), ("miss", 0))
    rows = [(*key, *(spread(of(*key, measure), digits) for measure, digits in measures)) for key in outcomes]
    return {
        "sekihara-meg-claims": claims(
            (
                "At A, r = 1 and nearly all of an interference 100 times the signal goes",
                f"r = {spread(of('A', PAPER, 'rank'), 0)}, error {spread(of('A', PAPER, 'error'))}",
                (of("A", PAPER, "rank") == 1).all() and of("A", PAPER, "error").max() < 0.2,
            ),
            (
                "At A, the beamformer finds the three sources after cleaning and not before",
                f"worst source {spread(of('A', PAPER, 'miss'), 0)} mm off after, "
                f"{spread(of('A', RAW, 'miss'), 0)} mm before",
                of("A", PAPER, "miss").max() <= VOXEL < of("A", RAW, "miss").min(),
            ),
            (
                "At B, the interference goes but much of the signal goes with it",
                f"error {spread(of('B', PAPER, 'error'))}, "
                f"{spread(of('B', PAPER, 'kept'), 0)} % of the signal kept",
                np.median(of("B", PAPER, "kept")) < 80,
            ),
            (
                "SSP suffers from an error of 1 mm in the interferer's position",
                "interference left, over the signal: "
                + ", ".join(f"{share:.2f} at {offset} mm" for offset, share in left.items()),
                left[0] < 0.01 and left[1] > 0.2,
            ),
        ),
        "sekihara-meg": table(
            ["Interferer", "Cleaning", "r", "Error", "Signal kept (%)", "Worst source (mm)"], rows
        ),
    }


def _last_part(scene: Scene) -> Scene:
    """Cut the paper's length from the end, with the interference about its own mean."""
    signal, noise, rest = (part[:, -N_TIMES:] for part in (scene.signal, scene.noise, scene.interference))
    return replace(scene, signal=signal, noise=noise, interference=rest - rest.mean(axis=1, keepdims=True))


def _clean(whole: Scene, scene: Scene, leadfield: FloatArray) -> dict[str, Result]:
    live = streamed(whole, leadfield, 3 * N_TIMES // 2)
    return {
        FREE: unchanged(scene.truth),
        RAW: unchanged(scene.data),
        BARE: unchanged(scene.data),
        PAPER: rtdssp.dssp(scene.data, leadfield, 40, 20, 20, 0.99),
        DEFAULT: rtdssp.dssp(scene.data, leadfield),
        STREAM: replace(live, cleaned=live.cleaned[:, -N_TIMES:]),
    }


def _error(cleaned: FloatArray, scene: Scene) -> float:
    """Return the distance from the interference-free data, apart from channel offsets, over the signal."""
    return float(np.sqrt((cleaned - scene.truth).var(axis=1).mean() / np.mean(scene.signal**2)))


def _draw_images(outcomes: dict[tuple[str, str], list[Outcome]], voxels: FloatArray, path: Path) -> None:
    figure, axes = draw.panels(2, 5, 3.7, sharex=True, sharey=True)
    for row, label in zip(axes, PLACES, strict=True):
        for panel, name in zip(row, (FREE, RAW, PAPER, DEFAULT, STREAM), strict=True):
            draw.source_image(panel, outcomes[label, name][0].image, voxels[:, 1:], name)
            panel.scatter(*100 * focal.THREE_SOURCES[:, 1:].T, s=160, facecolors="none", edgecolors="white")
        row[0].set_ylabel(f"Interferer at {label}\nz (cm)")
    figure.supxlabel("y (cm)", fontsize=9)
    draw.save(figure, path)


def _ssp(outcomes: dict[tuple[str, str], list[Outcome]], path: Path) -> dict[int, float]:
    """Return the interference that SSP leaves, over the signal, by millimetres of error along x."""
    scene = _last_part(focal.three_source_scene(n_times=2 * N_TIMES, seed=SEEDS[0]))
    figure, axes = draw.panels(2, 3, 4.0, sharex=True, sharey=True)
    times = np.arange(N_TIMES // 2) / scene.sfreq
    for panel, name in zip(axes[0], (FREE, PAPER, STREAM), strict=True):
        cleaned = outcomes["A", name][0].cleaned[::4, : len(times)]
        draw.traces(
            panel,
            times,
            cleaned - cleaned.mean(axis=1, keepdims=True),
            name if name == FREE else f"DSSP: {name.lower()}",
        )
    left = {}
    for panel, offset in zip(axes[1], (0, 1, 3), strict=True):
        result = rtdssp.ssp(scene.data, focal.box_leadfield(np.add(focal.INTERFERER_A, (offset / 1e3, 0, 0))))
        left[offset] = float(
            np.linalg.norm(result.matrix @ scene.interference) / np.linalg.norm(scene.signal)
        )
        draw.traces(panel, times, result.cleaned[::4, : len(times)], f"SSP, position {offset} mm off")
    axes[0, 0].set_ylim(-600, 600)
    figure.supxlabel("Time (s)", fontsize=9)
    figure.supylabel("Field (fT)", fontsize=9)
    draw.save(figure, path)
    return left
