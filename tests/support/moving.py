"""A simulated head that moves beside a stimulator. Its fields and its coils' tones are MNE's, not ours."""

from functools import cache

import mne
import numpy as np
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.transform import Rotation

from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import Head
from rtdssp.simulate.interference import implant
from rtdssp.simulate.waveforms import pink_noise
from rtdssp.streams.head_coils import DEWAR_TO_DEVICE, fiducials
from support.ctf import with_entries
from support.heads import CENTRE, cortex, dipole_fields, in_device, seated
from support.scanners import neuromag_info

TONES = (154.0, 164.0, 174.0, 184.0)
IN_CTF = mne.transforms.translation(0, 0.012, 0.068)
HLC = [f"HLC00{coil}{axis}" for coil in "123" for axis in "123"]


def moved(pose, turn=(0, 0, 0), down=0.0):
    """Return the pose after a turn in degrees, and after the head has sunk by ``down`` metres."""
    move = np.eye(4)
    move[:3, :3], move[2, 3] = Rotation.from_rotvec(turn, degrees=True).as_matrix(), down
    return move @ pose


def slumped(pose):
    """The landmark that moves most goes 19 mm."""
    return moved(pose, (0, 2, 5), 0.015)


def at(info, pose):
    return with_entries(info, dev_head_t=None if pose is None else mne.Transform("meg", "head", pose))


def rows_of(path):
    """Return ``{seconds: pose}`` as the rows of a ``.pos`` file."""
    quaternion = mne.transforms.rot_to_quat
    return np.array([[time, *quaternion(pose[:3, :3]), *pose[:3, 3], 1, 0, 0] for time, pose in path.items()])


def brain_fields(info, pose, count=40):
    rng = np.random.default_rng(0)
    return dipole_fields(at(info, pose), cortex(rng, count), rng)


class Moving:
    """``raw`` is of a head that follows ``path``, and ``at_rest`` of the same brain at its first pose."""

    def __init__(self, info, path, seconds):
        self.path, self.rows, self.sfreq = path, rows_of(path), info["sfreq"]
        self.picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
        rng, self.times = np.random.default_rng(1), np.arange(round(seconds * self.sfreq)) / self.sfreq
        self.head = head = Head(Sensors.from_info(info), in_device(info, CENTRE), 0.075)
        self.courses = 2e-8 * pink_noise(rng, 40, self.times)
        self.held = np.searchsorted(self.rows[:, 0], self.times, side="right") - 1
        brains = np.array([brain_fields(info, pose) @ self.courses for pose in path.values()])
        self.at_rest, self.brain = brains[0], np.choose(self.held, brains)
        metal = implant(head, rng, self.times)
        noise = 3e-15 * np.sqrt(self.sfreq / 2) / head.to_tesla * rng.standard_normal(metal.shape)
        data = np.zeros((info["nchan"], len(self.times)))
        data[self.picks] = self.brain + noise + metal * 100 * head.rms(self.at_rest) / head.rms(metal)
        self.raw = mne.io.RawArray(data, info, verbose="error")

    def saved(self, folder, **entries):
        """Write the recording, with those entries of its header changed."""
        path, info = folder / "moving_raw.fif", with_entries(self.raw.info, **entries)
        mne.io.RawArray(self.raw.get_data(), info, verbose="error").save(path, verbose="error")
        return path

    def assert_held_still(self, data, truth=None):
        """After the last move the field is the resting brain's, and much nearer to it than the moved one."""
        start = self.rows[-1, 0] + 0.5
        error, gain = self.score(data[self.picks], start, truth=truth)
        assert error < 2 / 3 * self.score(self.brain, start, truth=truth)[0]
        assert 0.9 < gain < 1.1

    def with_hlc(self):
        to_dewar = [np.linalg.inv(pose @ DEWAR_TO_DEVICE) for pose in self.path.values()]
        places = np.array([mne.transforms.apply_trans(t, fiducials(self.raw.info)).ravel() for t in to_dewar])
        info = mne.create_info(HLC, self.sfreq, "misc")
        channels = mne.io.RawArray(places[self.held].T, info, verbose="error")
        self.raw.add_channels([channels], force_update_info=True)
        return self

    def with_tones(self):
        with mne.use_log_level("error"):
            silence = mne.io.RawArray(np.zeros(self.raw.get_data().shape), self.raw.info)
            tones = mne.simulation.add_chpi(silence, self.rows, interp="zero").get_data(self.picks)
        self.raw[self.picks] = self.raw.get_data(self.picks) + 0.1 * tones  # MNE's reach 500 pT
        return self

    def score(self, data, start, stop=np.inf, truth=None):
        """Return the error from 2 to 40 Hz over the brain's field at rest, and the gain for that field."""
        sos = butter(4, (2, 40), "bandpass", fs=self.sfreq, output="sos")
        scored = (self.times >= start) & (self.times < min(stop, self.times[-1] - 0.2))
        ours, truth = (
            sosfiltfilt(sos, each * self.head.to_tesla)[:, scored]
            for each in (data, self.at_rest if truth is None else truth)
        )
        return np.linalg.norm(ours - truth) / np.linalg.norm(truth), np.vdot(ours, truth) / np.vdot(
            truth, truth
        )


@cache
def ctf_info():
    return seated("ctf151", 200.0, IN_CTF, size=1.0)


@cache
def ctf_patient(moves=True):
    """Six seconds with HLC channels. The head slumps after three."""
    path = {0.0: IN_CTF} | ({3.0: slumped(IN_CTF)} if moves else {})
    return Moving(ctf_info(), path, 6.0).with_hlc()


@cache
def megin_patient():
    """Four seconds with HPI tones. The head slumps after two."""
    info = neuromag_info(tones=TONES)
    info = with_entries(info, projs=[])
    start = info["dev_head_t"]["trans"]
    return Moving(info, {0.0: start, 2.0: slumped(start)}, 4.0).with_tones()
