"""What each rule of the untuned filter buys: small benchmarks, run again with one rule switched off.

Needs the public recordings that docs/quality.md lists. Takes about 20 minutes on one core.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from unittest.mock import patch

import bench_averages
import bench_motion
import bench_quality as simulated
import mne
import numpy as np
from heads.measures import planted_scores, seizure_gains
from heads.scenes import cases
from papers.page import refreshed, table
from spinal_scenes import ALL_ARTIFACTS, spinal_array
from threadpoolctl import threadpool_limits

from rtdssp import dssp
from rtdssp.engine import tuning
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.simulate.head import Head
from rtdssp.simulate.scores import error_and_gain
from rtdssp.simulate.waveforms import spike_wave

PAGE = Path(__file__).resolve().parents[1] / "docs" / "quality.md"
NEVER = 1e30
SCENES = [case for case in simulated.cases(simulated.INTERFERERS, 3) if case.sfreq <= 300]
scene_of = cache(lambda case: case.scene())

#: The error of each kind of scene, and the least gain of each kind of signal.
Scores = tuple[dict[str, float], dict[str, float]]


def tuned(**numbers: object) -> object:
    return patch.multiple(tuning, **numbers)


def replaced(name: str, function: Callable) -> object:
    return patch(f"rtdssp.engine.{name}", function)


LIVE_RULES = {
    "A dipole may leak more": tuned(DIPOLE_LEAK=0.0),
    "Size lowers the limit": tuned(LARGE=NEVER, BEYOND_BRAIN=NEVER**2),
    "The array's own leak is measured": tuned(GAIN_ERRORS=(1e-3,) * 3),
    "Many small leaks add up": tuned(GATHERED=(0.0, 0.0)),
    "What is new is sorted first": tuned(KNOWN_SHARE=NEVER),
    "A focus is untangled": replaced("foci._untangled", lambda foci, *_: foci),
    "What is fast is no focus": tuned(SLOW_SHARE=-1.0),
    "Predicted components go": tuned(N_PREDICTORS=0),
    "A spike is never predicted": tuned(BRIEF=NEVER),
    "The safeguard": tuned(PRICE_OF_LOSS=0.0),
    "Patterns from fast changes": replaced("fast_fit.FastFit.refitted", lambda _, found, *__: found),
    "Wiener filter, both stages": tuned(SURPRISE=(0.0, 0.0)),
    "Wiener filter, second stage": tuned(SURPRISE=(tuning.SURPRISE[0], 0.0)),
    "A silent source fades out": tuned(SILENCE=-1.0),
    "The guard": tuned(GATE=NEVER),
    "Refitting at each sample": tuned(MISFIT=NEVER),
    "A stale filter is refreshed": tuned(STALE=NEVER),
    "Memory": tuned(MEMORY=0.0),
}
WHOLE_RULES = {
    "Refitting where the signal is quiet": tuned(REFITS=0),
    "Wiener filter with hindsight": replaced("offline.denoised_courses", lambda c, x, _: x @ c.filters.T),
    "A burst's components come and go together": replaced("burst.artifact_in", lambda *all: all[2].removed),
    "Nothing is removed outside a burst": replaced(
        "burst.gated", lambda x, removed, *_: (removed, np.ones((len(x), len(removed))))
    ),
}


def scene_scores(method: Callable, data: Path) -> Scores:
    moving = [case for case in bench_motion.cases(data, range(1)) if case.kind == "head"]
    kinds = np.array([case.interferer for case in SCENES] + ["moving head"] * len(moving))
    errors, gains = np.transpose(
        [error_and_gain(method(s, s.data), s) for s in map(scene_of, SCENES + moving)]
    )
    by_kind = {kind: simulated.geometric(errors[kinds == kind]) for kind in kinds.tolist()}
    return {"all": simulated.geometric(errors)} | by_kind, {"ongoing activity": gains.min()}


def planted_gain(data: Path, entry: str, shortest: float) -> float:
    chosen = [case for case in cases(0)[::2] if shortest <= case.seconds <= 5]
    return min(planted_scores(data, case, entry).gain for case in chosen)


def shallow_foci(case: simulated.Case) -> float:
    """Return the least share of a spike's height that is kept, at the 3 of 40 places that leak most."""
    scene, rng = scene_of(case), np.random.default_rng(0)
    head, outside = Head.inside(scene.sensors), SignalSubspace(simulated.leadfield(scene.sensors)).outside
    foci = head.patterns(rng, head.cortex(rng, 40)).T
    foci *= 20 * head.rms(scene.signal) / np.sqrt((foci**2).mean(axis=1, keepdims=True))
    moments, times = np.array(simulated.SPIKES), np.arange(scene.signal.shape[1]) / case.sfreq
    course, peaks = spike_wave(times - moments[:, None]).sum(axis=0), (moments * case.sfreq).astype(int)
    calm = simulated.live(scene, scene.data)

    def kept(focus: np.ndarray) -> np.ndarray:
        added = simulated.live(scene, scene.data + np.outer(focus, course)) - calm
        return focus @ added[:, peaks] / (focus @ focus) / course[peaks]

    return np.min([kept(focus) for focus in foci[np.argsort(-outside.energies(foci))[:3]]])


def live_scores(data: Path) -> Scores:
    errors, gains = scene_scores(simulated.live, data)
    few = [case._replace(sfreq=200.0) for case in simulated.cases(("vns",), 1)]
    errors["onsets"] = simulated.geometric(
        np.array(
            [
                simulated.flash(case._replace(interferer=kind))
                for case in few
                for kind in ("pulse_train", "dental")
            ]
        )
    )
    return errors, gains | {
        "spikes": min(simulated.spikes(case)[1] for case in few),
        **{
            f"shallow spikes, {array}": shallow_foci(simulated.Case("vns", array, 200.0, 100.0, True, 0))
            for array in ("CTF", "OPM")
        },
        "seizures": min(seizure_gains(data, "projectors", "steady", range(8), 0)),
        "real backgrounds": planted_gain(data, "live", 5),
    }


def whole_scores(data: Path) -> Scores:
    errors, gains = scene_scores(simulated.offline, data)
    array, spinal = spinal_array("msg120", None), []
    for artifact, n_trials in itertools.product(ALL_ARTIFACTS, bench_averages.TRIALS):
        scene = array.average(artifact, n_trials, 0)
        cleaned = dssp(scene.data, array.leadfield).cleaned
        spinal.append((bench_averages.error(cleaned, scene.truth), bench_averages.gain(cleaned, scene)))
    errors["spinal averages"], gains["spinal responses"] = (
        simulated.geometric(np.array(spinal)[:, 0]),
        min(g for _, g in spinal),
    )
    return errors, gains | {"real backgrounds": planted_gain(data, "dssp", 0)}


def row(name: str, usual: Scores, without: Scores) -> list[str]:
    ratios = {kind: without[0][kind] / error for kind, error in usual[0].items()}
    worst = max(ratios, key=ratios.__getitem__)
    harmed = min(usual[1], key=lambda kind: without[1][kind] - usual[1][kind])
    before, after = usual[1][harmed], without[1][harmed]
    loss = f"{harmed}: {before:.2f} to {after:.2f}" if after < before - 0.015 else ""
    return [name, f"{ratios['all']:.2f}", f"{worst}: {ratios[worst]:.2f}", loss]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public recordings")
    parser.add_argument("--write", action="store_true", help="rewrite the table of docs/quality.md")
    arguments, rows = parser.parse_args(), []
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    for rules, measure in ((LIVE_RULES, live_scores), (WHOLE_RULES, whole_scores)):
        with threadpool_limits(1):
            usual = measure(arguments.data)
            for name, switch in rules.items():
                with switch:
                    rows.append(row(name, usual, measure(arguments.data)))
                print(*rows[-1], sep=" | ", flush=True)
    if arguments.write:
        found = table(["Without this rule", "Error, times", "Most of all for", "Least gain falls"], rows)
        PAGE.write_text(refreshed(PAGE.read_text(encoding="utf-8"), {"rules": found}), encoding="utf-8")


if __name__ == "__main__":
    main()
