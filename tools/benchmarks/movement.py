"""Movement compensation: its error and dipoles under a real skull, and its share of the live delay.

    python tools/benchmarks/movement.py quality --data FOLDER
    python tools/benchmarks/movement.py delay --data FOLDER

The signals are simulated, with fields from MNE's boundary element model and HPI tones from MNE's simulation.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.transform import Rotation

sys.path.insert(0, str(Path(__file__).parents[1]))

from scenes.anatomy import REGIONS, Subject, recording

from rtdssp.cli import main as rtdssp_command
from rtdssp.geometry.sensors import Sensors
from rtdssp.movement.poses import distance, pose_of
from rtdssp.recordings.readers import open_recording
from rtdssp.service.assembly import live_service, tune_interpreter
from rtdssp.service.history import History
from rtdssp.service.processors.selection import prepare_processor
from rtdssp.service.settings.fields import RunSettings
from rtdssp.simulate.head import Head
from rtdssp.simulate.interference import vns
from rtdssp.simulate.waveforms import band_noise, pink_noise, spike_wave
from rtdssp.streams.head_coils import DEWAR_TO_DEVICE, fiducials
from rtdssp.streams.loopback import free_port
from rtdssp.streams.model import Block

ARRAYS = {"Neuromag": ("Neuromag", 1000.0), "CTF": ("CTF", 300.0), "KIT": ("KIT", 300.0)}
MEANS = {"Neuromag": "HPI tones", "CTF": "HLC channels"}
SECONDS, SETTLED, STIMULATOR = 16.0, 2.0, 100  # the last is over the brain's activity, in RMS
TONES = (293.0, 307.0, 314.0, 321.0)
TONE_SCALE = 0.1  # of MNE's, which reach 500 pT
SPIKES = np.arange(2.5, 15.4, 0.8)
#: From each time on: a turn in degrees, and a shift in metres. The largest step is 20 mm.
STEPS = {
    0.0: ((0, 0, 0), (0, 0, 0)),
    3.0: ((0, 0, 0), (0, 0, 0.02)),
    6.5: ((5, 0, 0), (0, 0, 0.008)),
    9.3: ((0, 0, 7), (0.003, 0, 0.01)),
    12.8: ((0, 4, 0), (0, 0.004, 0.015)),
}


def row_of(time: float, pose: np.ndarray) -> list[float]:
    return [time, *mne.transforms.rot_to_quat(pose[:3, :3]), *pose[:3, 3], 1, 0, 0]


def paths(data: Path, seat: np.ndarray) -> dict[str, np.ndarray]:
    """Return the head's positions from its ``seat`` on. The real path moves this head as it did its own."""
    real = mne.chpi.read_head_pos(data / "anatomy/head_path.pos")
    back = np.linalg.inv(pose_of(real[0])) @ seat
    steps = []
    for start, (turn, shift) in STEPS.items():
        move = np.eye(4)
        move[:3, :3], move[:3, 3] = Rotation.from_rotvec(turn, degrees=True).as_matrix(), shift
        steps.append(row_of(start, move @ seat))
    real = [row_of(row[0] - real[0, 0], pose_of(row) @ back) for row in real if row[0] - real[0, 0] < SECONDS]
    return {"still": np.array(steps[:1]), "real path": np.array(real), "steps": np.array(steps)}


@dataclass
class Scene:
    raw: mne.io.RawArray
    positions: np.ndarray
    without_tones: np.ndarray


class Patient:
    """The sample subject in one helmet: ongoing activity, spikes in four regions, and a stimulator."""

    def __init__(self, data: Path, array: str, seed: int) -> None:
        (name, sfreq), self.subject, self.array = ARRAYS[array], Subject(data), array
        raw, rng = recording(data, name).copy(), np.random.default_rng(seed)
        if array == "CTF":
            raw.apply_gradient_compensation(3)
        info = self.subject.seated(raw.info, worn=False)[0]
        coils = [{"number": k + 1, "coil_freq": tone} for k, tone in enumerate(TONES)] * (array == "Neuromag")
        entries = {"hpi_meas": [{"hpi_coils": coils}] * bool(coils), "hpi_subsystem": None, "line_freq": 50.0}
        self.info = mne.Info(
            {**info, **entries, "sfreq": sfreq, "lowpass": sfreq / 3, "bads": [], "projs": []}
        )
        self.picks = mne.pick_types(self.info, meg=True, ref_meg=False)
        self.times = times = np.arange(round(SECONDS * sfreq)) / sfreq
        regions = list(REGIONS)[:4]
        self.foci = np.array([self.subject.in_region(rng, regions[k % 4]) for k in range(len(SPIKES))])
        self.places, self.seed = np.vstack([self.foci, self.subject.cortex(rng, 150)]), seed
        ongoing = 8e-9 * pink_noise(rng, 150, times)
        ongoing[:6] += 24e-9 * band_noise(rng, 6, times, 10.0, 1.0)
        self.courses = np.vstack([300e-9 * spike_wave(times - SPIKES[:, None]), ongoing])
        self.paths = paths(data, self.info["dev_head_t"]["trans"])
        self.at_rest = self.fields(self.paths["still"][0]) @ self.courses
        self.head = head = Head(Sensors.from_info(self.info), self.subject.centre - [0, 0, 0.05], 0.075)
        metal = vns(head, rng, times)
        noise = 4e-15 * np.sqrt(sfreq / 2) / head.to_tesla * rng.standard_normal(metal.shape)
        self.rest = metal * STIMULATOR * head.rms(self.at_rest) / head.rms(metal) + noise

    def fields(self, row: np.ndarray) -> np.ndarray:
        info = self.info.copy()
        info["dev_head_t"] = mne.Transform("meg", "head", pose_of(row))
        return self.subject.fields(info, self.places, np.random.default_rng(self.seed))

    def scene(self, path: str) -> Scene:
        """Along the real path the head glides from each position to the next. Steps are sudden."""
        rows, glides = self.paths[path], path == "real path"
        held = np.searchsorted(rows[:, 0], self.times, side="right") - 1
        shares = [
            np.interp(self.times, rows[:, 0], own) if glides else own[held] for own in np.eye(len(rows))
        ]
        data = np.zeros((self.info["nchan"], len(self.times)))
        data[self.picks] = self.rest
        for row, share in zip(rows, shares, strict=True):
            near = np.flatnonzero(share)
            data[np.ix_(self.picks, near)] += self.fields(row) @ (self.courses[:, near] * share[near])
        raw = mne.io.RawArray(data, self.info)
        if self.array == "Neuromag":
            tones = mne.simulation.add_chpi(raw.copy(), rows, interp="linear" if glides else "zero")
            raw = mne.io.RawArray(data + TONE_SCALE * tones.get_data(), self.info)  # it replaces the samples
        if self.array == "CTF":  # its coils' places are written ten times a second
            to_dewar = [np.linalg.inv(pose_of(row) @ DEWAR_TO_DEVICE) for row in rows]
            coils = [mne.transforms.apply_trans(each, fiducials(self.info)).ravel() for each in to_dewar]
            every = round(0.1 * self.info["sfreq"])
            places = (np.transpose(coils) @ shares)[:, np.arange(len(self.times)) // every * every]
            names = [f"HLC00{coil}{axis}" for coil in "123" for axis in "123"]
            channels = mne.io.RawArray(places, mne.create_info(names, self.info["sfreq"], "misc"))
            raw.add_channels([channels], force_update_info=True)
        return Scene(raw, rows, data)

    def band(self, data: np.ndarray) -> np.ndarray:
        """From 1 to 70 Hz."""
        sos = butter(4, (1, 70), "bandpass", fs=self.info["sfreq"], output="sos")
        return sosfiltfilt(sos, data, padtype="even", padlen=round(self.info["sfreq"]))

    def error(self, data: np.ndarray) -> float:
        """Return the error of ``data`` from ``band``, over the same brain's field at rest."""
        scored = (self.times > SETTLED) & (self.times < SECONDS - 0.5)
        truth = self.band(self.at_rest)[:, scored]
        return self.head.rms(data[self.picks][:, scored] - truth) / self.head.rms(truth)

    def dipole_errors(self, results: list[np.ndarray]) -> np.ndarray:
        """Return the millimetres by which MNE's fit, in the real skull, misses each spike of each result."""
        peaks = np.hstack(
            [data[: self.info["nchan"], np.searchsorted(self.times, SPIKES)] for data in results]
        )
        evoked, noise = mne.EvokedArray(peaks, self.info), mne.make_ad_hoc_cov(self.info)
        places = mne.fit_dipole(evoked, noise, self.subject.bem, self.subject.trans, 2, tol=2e-4)[0].pos
        return 1e3 * np.linalg.norm(places.reshape(len(results), -1, 3) - self.foci, axis=2)

    def by_mne(self, data: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return MNE's compensation at its best: of filtered data, with the better way between positions."""
        raw, origin = mne.io.RawArray(data, self.info), self.subject.centre
        results = [
            mne.preprocessing.maxwell_filter(raw, origin, head_pos=positions, mc_interp=kind).get_data()
            for kind in ("zero", "hann")
        ]
        return min(results, key=self.error)


def cleaned(folder: Path, *flags: str) -> np.ndarray:
    """Without ``--offline`` the samples are those of a live run."""
    arguments = ["clean", str(folder / "in_raw.fif"), str(folder / "out_raw.fif"), "--overwrite", *flags]
    rtdssp_command(arguments, standalone_mode=False)
    return mne.io.read_raw_fif(folder / "out_raw.fif").get_data()


def quality(data: Path, folder: Path, arrays: list[str], seed: int) -> None:
    print("| Array | Head | Cleaning | Error | Over MNE's | Median dipole error (mm) | Worst (mm) |")
    print("|---|---|---|---|---|---|---|")
    for array in arrays:
        patient = Patient(data, array, seed)
        for path in patient.paths:
            scene = patient.scene(path)
            scene.raw.save(folder / "in_raw.fif", overwrite=True)
            mne.chpi.write_head_pos(folder / "head.pos", scene.positions)
            own = ["--compensate-movement"]
            given = [*own, "--head-pos", str(folder / "head.pos")]
            runs = {"offline, not compensated": ["--offline"]}
            if path == "still":
                runs["live, not compensated"] = []
            else:
                runs["offline, by the true positions"] = ["--offline", *given]
                if array in MEANS:
                    runs[f"offline, by {MEANS[array]}"] = ["--offline", *own]
                runs[f"live, by {MEANS.get(array, 'the true positions')}"] = own if array in MEANS else given
            results = {name: patient.band(cleaned(folder, *flags)) for name, flags in runs.items()}
            reference = np.nan
            if array == "Neuromag" and path != "still":
                # Moving tones spoil plain cleaning, which would flatter us. So the reference is spared them.
                mne.io.RawArray(scene.without_tones, patient.info).save(folder / "in_raw.fif", overwrite=True)
                by_mne = patient.by_mne(patient.band(cleaned(folder, "--offline")), scene.positions)
                results["offline with no tones, then MNE by the true positions"] = by_mne
                reference = patient.error(by_mne)
            misses = patient.dipole_errors(list(results.values()))
            farthest = max(distance(pose_of(row), pose_of(scene.positions[0])) for row in scene.positions)
            for (name, result), miss in zip(results.items(), misses, strict=True):
                error = patient.error(result)
                ratio = f"{error / reference:.2f}" if np.isfinite(reference) else ""
                cells = [array, f"{path}, {1e3 * farthest:.0f} mm", name, f"{error:.3f}", ratio]
                print(
                    "|", " | ".join([*cells, f"{np.median(miss):.1f}", f"{miss.max():.1f}"]), "|", flush=True
                )


def work(path: Path) -> None:
    """Give each block, when it is due, to a processor without compensation and to one with it, in turns."""
    played = open_recording(path)
    whole, info = Block.join(list(played.blocks())), played.info
    processors, seconds = [], [[], []]
    for compensates in (False, True):
        values = {"in": "lsl://unused", "out": ["lsl://unused-clean"], "compensate-movement": compensates}
        processors.append(prepare_processor(RunSettings.parse(values), [])(info, History(info.sfreq)))
    tune_interpreter()
    start = time.perf_counter()
    for number, block in enumerate(whole.split(range(10, len(whole), 10))):
        time.sleep(max(start + 0.01 * number - time.perf_counter(), 0))
        for k in (number % 2, 1 - number % 2):
            before = time.perf_counter()
            processors[k].take_in(block)
            processors[k].process(block, hurry=False)
            seconds[k].append(time.perf_counter() - before)
    without, with_it = 1e3 * np.median(seconds, axis=1)
    print(
        f"a block's median time: {without:.2f} ms without, {with_it:.2f} with, {with_it - without:.2f} more"
    )


def delay(path: Path) -> None:
    """The whole service's own figure, in turns without and with. Both follow the head by its tones."""
    medians: dict[bool, list[float]] = {False: [], True: []}
    for compensates in (False, True) * 2:
        source, out = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
        settings = RunSettings.parse({"in": source, "out": [out], "compensate-movement": compensates})
        replay = [sys.executable, "-m", "rtdssp", "replay", str(path), "--out", source]
        stop, seen = threading.Event(), []
        with live_service(settings) as service, subprocess.Popen(replay, stderr=subprocess.DEVNULL) as sender:
            tune_interpreter()
            loop = threading.Thread(target=service.run, args=[stop])
            loop.start()
            while sender.poll() is None:
                time.sleep(1)
                seen.append(service.status())
            stop.set()
            loop.join()
        steady = [s for s in seen if s.counts.samples_in > 7000 and s.state == "running"]  # each is over 5 s
        median, p99 = (
            1e3 * np.median([getattr(s, key) for s in steady]) for key in ("latency_median", "latency_p99")
        )
        medians[compensates].append(median)
        print(
            f"{'with' if compensates else 'without'}: median {median:.2f} ms, 99 % {p99:.2f} ms, "
            f"{seen[-1].counts.samples_skipped} samples skipped"
        )
    added = np.mean(medians[True]) - np.mean(medians[False])
    print(f"compensation adds {added:.2f} ms, {np.mean(medians[True]) / np.mean(medians[False]):.2f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["quality", "delay"])
    parser.add_argument("--data", type=Path, default=os.environ.get("RTDSSP_TEST_DATA"))
    parser.add_argument("--array", action="append", choices=list(ARRAYS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.data is None:
        parser.error("give the folder of public recordings with --data")
    mne.set_log_level("error")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.what == "quality":
            quality(arguments.data, Path(folder), arguments.array or list(ARRAYS), arguments.seed)
        else:
            path = Path(folder) / "in_raw.fif"  # 306 channels at 1 kHz, played in blocks of 10 ms
            Patient(arguments.data, "Neuromag", arguments.seed).scene("real path").raw.save(path)
            work(path)
            delay(path)


if __name__ == "__main__":
    main()
