"""The auditory experiment of Kim 2002: an evoked dipole and a rhythm under 37 magnetometers."""

from functools import cache

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.geometry.fields import biot_savart
from rtdssp.geometry.sensors import Sensors
from rtdssp.simulate.head import Head
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.waveforms import band_noise, pink_noise

SFREQ = 500.0
TIMES = np.arange(500) / SFREQ
N_BASELINE = 150  # the stimulus is at 0.3 s
PEAK = 200  # the sample of the N100m
PRESTIMULUS, AFTERWARDS = slice(0, 150), slice(225, 375)  # the noise of the paper's PSNR and ESNR
CENTRED, SHIFTED = (0.0, 0.0, -0.065), (0.07, -0.07, -0.105)

_MOMENT = 4e-8 * np.array([np.cos(np.radians(220)), np.sin(np.radians(220)), 0])
_DURATION = 0.1
_RADIUS = 0.125  # of the cap; the paper gives neither this nor the rings' spacing
_RING_STEP = np.radians(14)
_NOISE_DENSITY = 5e-15


@cache
def cap37() -> Sensors:
    """Return radial magnetometers in rings of 1, 6, 12 and 18 on a sphere, the first at the origin."""
    counts = (1, 6, 12, 18)
    tilt = np.repeat(np.arange(4) * _RING_STEP, counts)
    turn = np.concatenate([2 * np.pi * np.arange(count) / count for count in counts])
    normals = np.column_stack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)])
    names = [f"MEG{number:02d}" for number in range(1, 38)]
    return Sensors.from_points(names, _RADIUS * (normals - (0, 0, 1)), normals)


def sine_epoch(dipole: tuple[float, float, float], phase: float = 0.0) -> Scene:
    """Return the paper's simulation: no noise, and one 10 Hz sine everywhere, as high as the response."""
    signal = _response(dipole)
    rhythm = np.abs(signal).max() * np.sin(2 * np.pi * 10 * TIMES + phase)
    return Scene(cap37(), SFREQ, signal, np.zeros_like(signal), np.tile(rhythm, (len(signal), 1)))


def alpha_epochs(n_epochs: int, *, alpha_share: float = 0.7, seed: int = 0) -> list[Scene]:
    """Return epochs whose background is one waxing and waning alpha source, 1/f activity and sensor noise.

    The alpha is the interference, and holds ``alpha_share`` of the background's power. It comes from the
    back of the head, beyond the rim of the cap.
    """
    rng = np.random.default_rng(seed)
    head = Head(cap37(), np.array([0, 0, -_RADIUS]), 0.085)
    times = np.arange(n_epochs * len(TIMES)) / SFREQ
    cortex = head.patterns(rng, head.cortex(rng, 100))
    # As many series as channels give the same covariance as one for each dipole.
    noise = 4e-9 * np.linalg.qr(cortex.T).R.T @ pink_noise(rng, len(cortex), times)
    noise += _NOISE_DENSITY * np.sqrt(SFREQ / 2) * rng.standard_normal(noise.shape)
    place = head.centre + np.array([-0.06, 0, 0.02]) + 0.005 * rng.standard_normal((1, 3))
    alpha = head.patterns(rng, place) @ band_noise(rng, 1, times, 10.0, 1.0)
    alpha *= np.sqrt(alpha_share / (1 - alpha_share)) * np.linalg.norm(noise) / np.linalg.norm(alpha)
    signal = _response(CENTRED)
    parts = zip(np.hsplit(noise, n_epochs), np.hsplit(alpha, n_epochs), strict=True)
    return [Scene(cap37(), SFREQ, signal, *pair) for pair in parts]


def baseline_error(cleaned: FloatArray, scene: Scene) -> float:
    """Return the largest field before the stimulus, over the response's peak."""
    return float(np.abs(cleaned[:, PRESTIMULUS]).max() / np.abs(scene.signal).max())


def shift_error(cleaned: FloatArray, scene: Scene) -> float:
    """Return the relative error of the field map at the response's peak."""
    return float(np.linalg.norm((cleaned - scene.signal)[:, PEAK]) / np.linalg.norm(scene.signal[:, PEAK]))


def snr_of_averages(epochs: FloatArray, count: int, quiet: slice = PRESTIMULUS) -> float:
    """Return the RMS of the 40 ms about the peak over that of ``quiet``, in averages of ``count`` epochs.

    ``epochs`` is (n_epochs, n_channels, n_times). The response is read from the average of them all.
    """
    groups = epochs[: len(epochs) // count * count, :, quiet]
    noise = groups.reshape(-1, count, *groups.shape[1:]).mean(axis=1)
    return float(np.sqrt(np.mean(epochs[:, :, PEAK - 10 : PEAK + 10].mean(axis=0) ** 2) / np.mean(noise**2)))


def epochs_needed(cleaned: FloatArray, plain: FloatArray, quiet: slice = PRESTIMULUS) -> int | None:
    """Return how many cleaned epochs give the SNR of 100 plain ones, or None if all there are do not."""
    # Plain noise falls as the root of the count, and single epochs measure it far better than one average.
    target = 10 * snr_of_averages(plain, 1, quiet)
    counts = range(1, len(cleaned) + 1)
    return next((count for count in counts if snr_of_averages(cleaned, count, quiet) >= target), None)


def _response(dipole: tuple[float, float, float]) -> FloatArray:
    since = (TIMES - TIMES[PEAK]) / _DURATION
    return np.outer(biot_savart(cap37(), dipole) @ _MOMENT, np.cos(np.pi * since) * (np.abs(since) < 0.5))
