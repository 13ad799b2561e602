"""Kim 2002: the baseline and shift errors (figure 2), and SNR against the number of epochs (figure 4).

The errors use the paper's simulation: 37 magnetometers, one dipole and a 10 Hz sine. The SNR uses five
simulated subjects with an alpha source, 1/f activity and sensor noise, and its gain depends on alpha's share
of their power. PSNR takes its noise from before the stimulus, and ESNR from after the response.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np

import rtdssp
from papers import figures as draw
from papers.page import claims, spread, table
from rtdssp.arrays import FloatArray
from rtdssp.simulate import auditory
from rtdssp.simulate.auditory import N_BASELINE, baseline_error, shift_error

PLAIN, PCEM, PPCE, BOTH = "Not cleaned", "PCEM", "PPCE", "PPCE with ETDM"
METHODS: dict[str, Callable[[FloatArray], FloatArray]] = {
    PLAIN: lambda epoch: epoch,
    PCEM: lambda epoch: rtdssp.pcem(epoch).cleaned,
    PPCE: lambda epoch: rtdssp.ppce(epoch, N_BASELINE).cleaned,
    BOTH: lambda epoch: rtdssp.etdm(epoch, N_BASELINE).cleaned,
}
DIPOLES = {"Centred": auditory.CENTRED, "Shifted": auditory.SHIFTED}
NOISE_WINDOWS = {"PSNR": auditory.PRESTIMULUS, "ESNR": auditory.AFTERWARDS}
PHASE = 1.0  # radians; the paper gives none, and at 0 the sine happens to be orthogonal to the response
SHARES, USUAL_SHARE = (0.5, 0.7, 0.9), 0.7
SEEDS = range(5)
N_EPOCHS = 120
COUNTS = (2, 5, 10, 20, 30, 40, 60, 120)


def run(figures: Path) -> dict[str, str]:
    baseline, shift = _sine(figures / "kim-errors.png")
    needed, distortion = _alpha(figures / "kim-epochs.png")
    psnr, esnr = (needed[USUAL_SHARE, BOTH, window] for window in NOISE_WINDOWS)
    rows = [
        (
            f"{100 * share:.0f} %",
            name,
            *(spread(needed[share, name, window], 0) for window in NOISE_WINDOWS),
            spread(errors, 0),
        )
        for (share, name), errors in distortion.items()
    ]
    return {
        "kim-claims": claims(
            (
                "PCEM leaves a baseline error, and PPCE mends it",
                f"{baseline['Centred', PCEM]:.1f} % of the peak, then {baseline['Centred', PPCE]:.1f} %",
                baseline["Centred", PPCE] < 0.1 < 1 < baseline["Centred", PCEM],
            ),
            (
                "PCEM and PPCE shift the field of an off-centre dipole",
                f"the map is {shift['Shifted', PCEM]:.0f} % and {shift['Shifted', PPCE]:.0f} % wrong",
                min(shift["Shifted", PCEM], shift["Shifted", PPCE]) > 20,
            ),
            (
                "PPCE with ETDM has neither error",
                f"baseline {baseline['Shifted', BOTH]:.1f} %, map {shift['Shifted', BOTH]:.1f} %",
                max(errors[dipole, BOTH] for errors in (baseline, shift) for dipole in DIPOLES) < 1,
            ),
            (
                "Under half the epochs give the SNR of 100 plain ones: 40 (PSNR) and 35 (ESNR)",
                f"{spread(psnr, 0)} and {spread(esnr, 0)}, with {100 * USUAL_SHARE:.0f} % alpha",
                max(np.median(psnr), np.median(esnr)) < 50,
            ),
        ),
        "kim": table(
            ["Alpha's share", "Cleaning", "Epochs for PSNR", "Epochs for ESNR", "Map error (%)"], rows
        ),
    }


def _sine(path: Path) -> tuple[dict[tuple[str, str], float], dict[tuple[str, str], float]]:
    """Return the baseline and shift errors in per cent, by dipole and method."""
    baseline, shift = {}, {}
    figure, axes = draw.panels(2, 4, 4.0, sharex=True, sharey="row")
    for row, (label, dipole) in zip(axes, DIPOLES.items(), strict=True):
        scene = auditory.sine_epoch(dipole, PHASE)
        draw.traces(row[0], auditory.TIMES, scene.signal, "The response alone")
        row[0].set_ylabel(f"{label} dipole\nField (fT)")
        for panel, name in zip(row[1:], (PCEM, PPCE, BOTH), strict=True):
            cleaned = METHODS[name](scene.data)
            baseline[label, name] = 100 * baseline_error(cleaned, scene)
            shift[label, name] = 100 * shift_error(cleaned, scene)
            draw.traces(panel, auditory.TIMES, cleaned, name)
    figure.supxlabel("Time (s)", fontsize=9)
    draw.save(figure, path)
    return baseline, shift


def _alpha(
    path: Path,
) -> tuple[dict[tuple[float, str, str], list[int]], dict[tuple[float, str], list[float]]]:
    """Return the epochs needed by share, method and kind of SNR, and the error of the averaged map."""
    needed, distortion, curves = defaultdict(list), defaultdict(list), defaultdict(list)
    for share, seed in product(SHARES, SEEDS):
        scenes = auditory.alpha_epochs(N_EPOCHS, alpha_share=share, seed=seed)
        plain = np.array([scene.data for scene in scenes])
        for name in METHODS if share == USUAL_SHARE else (BOTH,):
            cleaned = np.array([METHODS[name](epoch) for epoch in plain])
            distortion[share, name].append(100 * shift_error(cleaned.mean(axis=0), scenes[0]))
            for window, quiet in NOISE_WINDOWS.items():
                count = 100 if name == PLAIN else auditory.epochs_needed(cleaned, plain, quiet)
                needed[share, name, window].append(count or N_EPOCHS)
                if share == USUAL_SHARE:
                    curves[name, window].append([auditory.snr_of_averages(cleaned, n, quiet) for n in COUNTS])
    figure, axes = draw.panels(1, 2, 2.9, sharey=True)
    for panel, window in zip(axes, NOISE_WINDOWS, strict=True):
        for name, marker in zip(METHODS, "os^D", strict=True):
            panel.plot(
                COUNTS, np.median(curves[name, window], axis=0), marker + "-", markersize=4, label=name
            )
        panel.set(xlabel="Epochs averaged", ylabel=window, xlim=(0, None))
    axes[0].legend()
    draw.save(figure, path)
    return needed, distortion
