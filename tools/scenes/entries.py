"""Every way into the untuned filter, as a function from the sensors' samples to the cleaned ones."""

import json
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
from click.testing import CliRunner

import rtdssp
from rtdssp.cli import main
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.scores import paper_dssp

Entry = Callable[[mne.Info, np.ndarray], np.ndarray]
LOSS = re.compile("signal (is|may be) (partly )?lost", re.IGNORECASE)
_WARNINGS = {"margin": "margin", "loss": LOSS, "left": "MAY BE LEFT|NOT CLEANED"}
_EPOCH = 0.5  # seconds


def sensor_info(sensors: Sensors, sfreq: float) -> mne.Info:
    """Return measurement info with these sensors, and no head position."""
    info = mne.create_info(list(sensors.names), sfreq, list(sensors.types))
    for channel, loc, coil in zip(info["chs"], sensors.locs, sensors.coil_types, strict=True):
        channel.update(loc=loc.copy(), coil_type=int(coil))
    return info


def sensor_rows(info: mne.Info) -> np.ndarray:
    return mne.pick_types(info, meg=True, ref_meg=False, exclude=())


def good_rows(info: mne.Info) -> np.ndarray:
    return np.flatnonzero([info["ch_names"][row] not in info["bads"] for row in sensor_rows(info)])


def live_filter(info: mne.Info) -> rtdssp.StreamingDSSP:
    stream = rtdssp.StreamingDSSP(rtdssp.make_leadfield(info), info["sfreq"])
    for row in np.setdiff1d(np.arange(len(sensor_rows(info))), good_rows(info)).tolist():
        stream.mark_bad(row)
    return stream


def live(info: mne.Info, data: np.ndarray) -> np.ndarray:
    return live_filter(info).process(data)


def dssp(info: mne.Info, data: np.ndarray) -> np.ndarray:
    cleaned, good = data.copy(), good_rows(info)
    cleaned[good] = rtdssp.dssp(data[good], rtdssp.make_leadfield(info)[good]).cleaned
    return cleaned


def bare(info: mne.Info, data: np.ndarray) -> np.ndarray:
    """``dssp`` with a lead field that says nothing of where the sensors are."""
    return rtdssp.dssp(data, np.array(rtdssp.make_leadfield(info))).cleaned


def paper(info: mne.Info, data: np.ndarray) -> np.ndarray:
    return paper_dssp(data, np.array(rtdssp.make_leadfield(info)))


def raw(info: mne.Info, data: np.ndarray, annotations: mne.Annotations | None = None) -> np.ndarray:
    recording = mne.io.RawArray(_with_references(info, data), info).set_annotations(annotations)
    return rtdssp.clean(recording).get_data(sensor_rows(info))


def epochs(info: mne.Info, data: np.ndarray) -> np.ndarray:
    count = max(int(data.shape[1] / info["sfreq"] / _EPOCH), 1)
    used = data.shape[1] // count * count
    trials = mne.EpochsArray(
        np.array(np.hsplit(_with_references(info, data)[:, -used:], count)), info, proj=False
    )
    return np.hstack([data[:, :-used], *rtdssp.clean(trials).get_data(sensor_rows(info))])


def evoked(info: mne.Info, data: np.ndarray) -> np.ndarray:
    return rtdssp.clean(mne.EvokedArray(_with_references(info, data), info)).data[sensor_rows(info)]


def events(info: mne.Info, trials: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Run ``rtdssp clean --events``. Return the saved average, and the output's last trial.

    The cautions in the average's record come as warnings.
    """
    length, sfreq = trials[0].shape[1], info["sfreq"]
    recording = mne.io.RawArray(_with_references(info, np.hstack(trials)), info)
    recording.set_annotations(mne.Annotations(np.arange(len(trials)) * length / sfreq, 0, "stimulus"))
    with tempfile.TemporaryDirectory() as folder:
        source, output, average = (Path(folder, name) for name in ("a_raw.fif", "b_raw.fif", "b-ave.fif"))
        recording.save(source, fmt="double")
        flags = ["--events", "markers", "--epoch", f"0,{(length - 1) / sfreq}", "--save-average", average]
        done = CliRunner().invoke(main, ["clean", *map(str, [source, output, *flags])])
        assert done.exit_code == 0, done.output
        names = [info["ch_names"][row] for row in sensor_rows(info)]
        saved = mne.read_evokeds(average, proj=False, allow_maxshield="yes")[0]
        for caution in json.loads(saved.info["description"].splitlines()[-1]).get("cautions", ()):
            warnings.warn(caution, stacklevel=2)
        continuous = mne.io.read_raw_fif(output, allow_maxshield="yes").get_data(names)
        return saved.get_data(names), continuous[:, -length:]


def _with_references(info: mne.Info, data: np.ndarray) -> np.ndarray:
    full = np.zeros((info["nchan"], data.shape[1]))
    full[sensor_rows(info)] = data
    return full


def with_warnings(entry: Entry, info: mne.Info, data: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the output, and what ``Row.told`` holds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cleaned = entry(info, data)
    said = " ".join(str(warning.message) for warning in caught)
    return cleaned, " ".join(word for word, pattern in _WARNINGS.items() if re.search(pattern, said))


WAYS: dict[str, Entry] = {"dssp": dssp, "offline": raw, "live": live}
ENTRIES = WAYS | {"Epochs": epochs, "Evoked": evoked}
