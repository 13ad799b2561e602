"""The parts of the table. Each turns the folder of public data and a seed into jobs that yield rows."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import mne
import numpy as np

from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.sensors import Sensors
from rtdssp.recordings.readers.sensors import resolve_sensors
from rtdssp.simulate.arrays import kit_like, opm_like
from rtdssp.simulate.interference import INTERFERERS
from rtdssp.simulate.meg import meg_scene
from rtdssp.simulate.motion import HeadPath, moving_head_scene, worn_array_scene
from rtdssp.simulate.planted import plant
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.scores import planted_scores
from scenes import anatomy, entries, headline, planted, real, spinal, together, trouble
from scenes.rows import Row, Scorer

Job = Callable[[], Iterator[Row]]
COMPARED = entries.WAYS | {"bare": entries.bare, "paper": entries.paper}

_IDEAL = (partial(builtin_sensors, "ctf275"), partial(builtin_sensors, "neuromag306"), kit_like, opm_like)
_RATES = (100.0, 600.0, 300.0, 1200.0, 250.0, 5000.0, 500.0)
_WORN = ("opm/cerca_opm_noise_raw.fif", "geometry/fieldlinebeta2.mat", "geometry/fil_positions.tsv")
#: The state of the data, and the stimulator's timing.
_SEIZURES = (
    ("projectors", "steady"), ("projectors", "none"), ("as recorded", "steady"), ("SSS", "steady"),
    ("no head position", "steady"),
)  # fmt: skip


def _compared(
    names: tuple[str, str, str], info: mne.Info, scene: Scene, event: np.ndarray | None
) -> Iterator[Row]:
    scorer, data = Scorer(scene, event), scene.data
    rivals = headline.RIVALS if names[0] == "together" and names[2].startswith(headline.ARRAY) else {}
    for entry, clean in (COMPARED | rivals).items():
        cleaned, told = entries.with_warnings(clean, info, data)
        ratio, gain = scorer.ratio_and_gain(cleaned)
        yield Row(*names, entry, ratio, gain, told, ratio * scorer.best)


def _together(data: Path, case: together.Case) -> Iterator[Row]:
    part = "together" if case.size else "alone"
    return _compared((part, case.interference, str(case)), *together.build(data, case))


def _single(kind: str, number: int, seed: int) -> Iterator[Row]:
    """One source on an idealised array with no head position, at rates from 100 Hz to 5 kHz."""
    sensors, sfreq, size = _IDEAL[number % 4](), _RATES[number % len(_RATES)], 10.0 ** (1 + number % 3)
    options = {
        "sfreq": sfreq,
        "ratio": size,
        "seconds": 20.0 if sfreq < 2000 else 10.0,
        "seed": 1000 * seed + number,
    }
    density = 15e-15 if number % 4 == 3 else 5e-15
    scene = meg_scene(kind, sensors, noise_density=density, imperfect=bool(number // 4 % 2), **options)
    name = f"{len(sensors.names)} channels, {sfreq:g} Hz, {size:g} times"
    return _compared(("single", kind, name), entries.sensor_info(sensors, sfreq), scene, None)


def _onset(kind: str, number: int, seed: int) -> Iterator[Row]:
    """A source at rest until 7 s. The score is the error's peak over the signal's."""
    scene = meg_scene(
        kind, _IDEAL[number % 4](), seconds=10.0, imperfect=number > 3, seed=1000 * seed + number
    )
    start, info = round(7 * scene.sfreq), entries.sensor_info(scene.sensors, scene.sfreq)
    field = scene.interference - scene.interference[:, [start - 1]]
    scene = replace(scene, interference=field * (np.arange(field.shape[1]) >= start))
    for entry in ("offline", "live"):
        error = entries.WAYS[entry](info, scene.data) - scene.truth
        error -= error[:, :start].mean(axis=1, keepdims=True)
        peak = np.abs(error).max() / np.abs(scene.signal).max()
        gain = 1 + np.vdot(error, scene.signal) / np.vdot(scene.signal, scene.signal)
        yield Row("onsets", kind, f"{len(error)} channels (seed {number})", entry, float(peak), float(gain))


def _moving(data: Path, array: str, size: float, seed: int) -> Iterator[Row]:
    if array in _WORN:
        kind, name = "swaying array", f"{Path(array).stem}, {size:g}°"
        scene = worn_array_scene(resolve_sensors(data / array), size, sfreq=300.0, seed=seed)
    else:
        kind, name = "metal on a moving head", f"{array}, {size:g} times"
        path = HeadPath.from_positions(mne.chpi.read_head_pos(data / "anatomy/head_path.pos"))
        scene = moving_head_scene(builtin_sensors(array), path, sfreq=300.0, ratio=size, seed=seed)
    return _compared(("motion", kind, name), entries.sensor_info(scene.sensors, scene.sfreq), scene, None)


def _spinal(data: Path, name: str, artifact: str, seed: int) -> Iterator[Row]:
    array = spinal.spinal_array(name, data)
    for n_trials in spinal.TRIALS:
        scores = spinal.ratio_and_gain(array, array.average(artifact, n_trials, seed))
        yield Row("spinal", artifact, f"{name}, {n_trials} trials", "dssp", *scores)


def _magnet(data: Path, name: str, seed: int) -> Iterator[Row]:
    """The yardstick is what the paper's setting leaves of a magnet planted in a real recording."""
    raw = anatomy.recording(data, name).copy().pick("meg", exclude="bads")
    info, samples = raw.info, raw.get_data(entries.sensor_rows(raw.info))
    for draw in range(4 * seed, 4 * seed + 4):
        scene = plant(samples, Sensors.from_info(info), info["sfreq"], draw)
        paper = planted_scores(partial(entries.paper, info), scene)[1]
        for entry in ("dssp", "live"):
            gain, left = planted_scores(partial(entries.WAYS[entry], info), scene)
            yield Row("magnet", name, f"seed {draw}", entry, left / paper, gain)


def _planted(data: Path, case: planted.Case) -> Iterator[Row]:
    name = (
        f"{case.array}, {case.state}, {case.seconds:g} s of {case.background}, {case.signal}, {case.region}"
    )
    for entry in ("dssp", "offline", "live", *["--events"] * (case.seed % 4 == 0)):
        scores = real.planted_scores(data, case, entry)
        yield Row("planted", case.timing, name, entry, np.nan, scores.gain, "loss" * scores.is_told)


def _averages(data: Path, state: str) -> Iterator[Row]:
    for entry in (*entries.ENTRIES, "--events"):
        for number, gain in enumerate(real.average_gains(data, state, entry)):
            yield Row("averages", state, f"response {number}", entry, np.nan, gain)


def _seizures(data: Path, state: str, timing: str, seed: int) -> Iterator[Row]:
    for place, gain in enumerate(real.seizure_gains(data, state, timing, range(30), seed)):
        yield Row("seizures", state + ", alone" * (timing == "none"), f"place {place}", "live", np.nan, gain)


def jobs(data: Path, seed: int) -> dict[str, list[Job]]:
    motions = [
        *itertools.product(("neuromag306", "ctf275"), (30.0, 300.0)),
        *itertools.product(_WORN, (0.15, 2.0, 10.0)),
    ]
    return {
        "together": [partial(_together, data, case) for case in together.cases(seed)],
        "faults": [partial(trouble.fault_rows, data, array, seed) for array in ("Neuromag", "KIT")],
        "hour": [partial(trouble.hour_rows, data, "CTF", seed)],
        "motion": [partial(_moving, data, *motion, seed) for motion in motions],
        "single": [
            partial(_single, kind, 4 * k + j, seed) for k, kind in enumerate(INTERFERERS) for j in range(4)
        ],
        "onsets": [partial(_onset, kind, k, seed) for kind in ("pulse_train", "dental") for k in range(8)],
        "spinal": [
            partial(_spinal, data, *pair, seed)
            for pair in itertools.product(spinal.N_SIGNAL, spinal.ALL_ARTIFACTS)
        ],
        "magnet": [partial(_magnet, data, name, seed) for name in anatomy.RECORDINGS if name != "CTF, short"],
        "planted": [partial(_planted, data, case) for case in planted.cases(seed)],
        "averages": [partial(_averages, data, state) for state in ("projectors", "as recorded", "SSS")],
        "seizures": [partial(_seizures, data, *pair, seed) for pair in _SEIZURES],
    }
