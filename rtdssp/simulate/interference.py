"""Sources of interference around a head. Each returns (n_channels, n_times) on an arbitrary scale."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander2d
from numpy.random import Generator
from numpy.typing import ArrayLike

from rtdssp.arrays import FloatArray
from rtdssp.geometry.fields import biot_savart, magnetic_dipole
from rtdssp.simulate.head import Head, random_directions
from rtdssp.simulate.waveforms import band_noise, cycles

_DEGREE = 6


def implant(head: Head, rng: Generator, times: FloatArray) -> FloatArray:
    """A magnetised case in the chest, moved by breath and pulse."""
    breath = np.sin(2 * np.pi * cycles(rng, times, 0.27))
    pulse = 2 * np.exp(-0.5 * ((cycles(rng, times, 1.15) % 1 - 0.5) / 0.08) ** 2) - 1
    return _moving_magnet(head, rng, (-0.07, 0.06, -0.28), (breath, 0.005, 0.03), (pulse, 0.0005, 0.004))


def dental(head: Head, rng: Generator, times: FloatArray) -> FloatArray:
    """Magnetised metal in the jaw, which drifts and trembles."""
    drift, tremor = band_noise(rng, 1, times, 0.0, 1.0)[0], band_noise(rng, 1, times, 3.0, 3.0)[0]
    return _moving_magnet(head, rng, (0.025, 0.07, -0.11), (drift, 0.003, 0.04), (tremor, 0.001, 0.01))


def pulse_train(head: Head, rng: Generator, times: FloatArray) -> FloatArray:
    """A stimulator's lead in the neck: 30 Hz pulses with a slow recharge, on for 5 s in every 12 from 7 s."""
    places = head.centre + np.array([(-0.035, 0.02, -0.16), (-0.05, 0.04, -0.22)])
    fields = biot_savart(head.sensors, places).reshape(-1, 2, 3)
    patterns = np.einsum("cpk,pk->cp", fields, random_directions(rng, 2))
    # Two decaying exponentials a period, as the harmonics that pass the amplifier's anti-aliasing filter.
    harmonics = 30.0 * np.arange(max(int(0.4 / (times[1] - times[0]) / 30), 1) + 1)
    spectra = np.array(
        [size * tau / (1 + 2j * np.pi * harmonics * tau) for size, tau in ((1, 0.002), (-0.2, 0.01))]
    )
    spectra[:, 0] /= 2
    courses = sum((spectra[:, [k]] * np.exp(2j * np.pi * f * times)).real for k, f in enumerate(harmonics))
    return patterns @ (courses * (times % 12 >= 7))


def distant(head: Head, rng: Generator, times: FloatArray) -> FloatArray:
    """Mains with its harmonics, a vibrating pump and slow traffic, each metres away."""
    sfreq = 1 / (times[1] - times[0])
    mains = [
        np.sin(2 * np.pi * (50 * k * times + rng.random())) / k for k in (1, 1, 3) if 50 * k < 0.45 * sfreq
    ]
    courses = np.vstack([*mains, band_noise(rng, 1, times, 22.0, 2.0) / 3, band_noise(rng, 1, times, 0, 0.5)])
    places = random_directions(rng, len(courses)) * rng.uniform(1.5, 4, (len(courses), 1))
    fields = magnetic_dipole(head.sensors, places).reshape(-1, len(courses), 3)
    patterns = np.einsum("cpk,pk->cp", fields, random_directions(rng, len(courses)))
    return patterns / np.linalg.norm(patterns * head.to_tesla, axis=0) @ courses


def border(head: Head, rng: Generator, times: FloatArray) -> FloatArray:
    """A current just below the brain, where the source space ends."""
    place = head.centre + head.radius * np.array([0.3, 0.4, -0.9])
    return biot_savart(head.sensors, place) @ random_directions(rng, 1).T @ band_noise(rng, 1, times, 15, 10)


def vns(head: Head, rng: Generator, times: FloatArray) -> FloatArray:
    """A vagus nerve stimulator: its case and its lead."""
    case, lead = implant(head, rng, times), pulse_train(head, rng, times)
    return case / head.rms(case) + (0.5 * lead / head.rms(lead) if lead.any() else 0)


def _moving_magnet(
    head: Head, rng: Generator, place: ArrayLike, *motions: tuple[FloatArray, float, float]
) -> FloatArray:
    """Return the changing field of a magnet with two motions, each (course, metres, radians).

    The field is smooth in the two coordinates, so it is interpolated and not computed for every sample.
    """
    nodes = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    moment = random_directions(rng, 1)
    shifts = np.array([[metres] for _, metres, _ in motions]) * random_directions(rng, 2)
    turns = np.array([[radians] for _, _, radians in motions]) * np.cross(random_directions(rng, 2), moment)
    fields = magnetic_dipole(head.sensors, head.centre + np.asarray(place) + grid @ shifts)
    at_nodes = np.einsum("cpk,pk->pc", fields.reshape(-1, len(grid), 3), moment + grid @ turns)
    coefficients = np.linalg.solve(chebvander2d(grid[:, 0], grid[:, 1], [_DEGREE] * 2), at_nodes)
    first, second = (course / np.abs(course).max() for course, _, _ in motions)
    field = coefficients.T @ chebvander2d(first, second, [_DEGREE] * 2).T
    return field - field.mean(axis=1, keepdims=True)


INTERFERERS: dict[str, Callable[[Head, Generator, FloatArray], FloatArray]] = {
    source.__name__: source for source in (vns, implant, dental, pulse_train, distant, border)
}
