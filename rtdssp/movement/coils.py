"""Finding head coils by their tones, in a few milliseconds: each is a magnetic dipole near its last place."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.spatial import KDTree

from rtdssp.arrays import TINY, BoolArray, FloatArray
from rtdssp.geometry.fields import magnetic_dipole
from rtdssp.geometry.head import sphere_through
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.source_space import grid
from rtdssp.movement.mapping import kind_weights
from rtdssp.movement.poses import LEAST_GOODNESS

_WINDOWS = 0.1, 1.0  # seconds, at the least and at the most
_DRIFT = 3  # the degree of the polynomial that takes up slow interference
_NOISY = 3.0  # times the median channel's residue, beyond which a channel counts for less
_IN_PHASE = 0.9  # of a tone's power. A coil reaches all sensors in one phase, and noise does not.
_SPACING, _DEPTHS = 0.015, (0.015, 0.07)  # metres between the first guesses, and from them to the sensors
_NUDGES = 1e-5 * np.eye(4, 3, -1)  # metres, for the slopes
_LONGEST, _SHORTEST, _MOST_MOVES = 0.01, 2e-4, 12  # a move in metres; the next would be far shorter still


def window_of(frequencies: Sequence[float], line_frequency: float | None, sfreq: float) -> float:
    """Return the seconds that MNE would take: five cycles, and enough to tell the tones and mains apart."""
    lines = np.unique([*frequencies, *_harmonics(line_frequency, sfreq)])
    return float(min(max(5 / lines[0], 1 / np.diff(lines).min()), _WINDOWS[1]))


class CoilFit:
    """``fit`` takes ``n_window`` samples in SI units. ``projector`` is what has been applied to them."""

    def __init__(
        self,
        sensors: Sensors,
        frequencies: Sequence[float],
        line_frequency: float | None,
        sfreq: float,
        projector: FloatArray | None,
    ) -> None:
        self._sensors, self._projector, self._n_coils = sensors, projector, len(frequencies)
        self.n_window = round(max(window_of(frequencies, line_frequency, sfreq), _WINDOWS[0]) * sfreq)
        lines = [*frequencies, *_harmonics(line_frequency, sfreq)]
        waves = np.exp(2j * np.pi * np.outer(np.arange(self.n_window - 1) / sfreq, lines)).view(float)
        self._courses = np.hstack([waves, legvander(np.linspace(-1, 1, len(waves)), _DRIFT)])
        self._reader = np.linalg.pinv(self._courses)
        centre = sphere_through(sensors.positions)[0]
        guesses = centre + grid([-0.12, 0.12] * 3, _SPACING)
        depths, nearest = KDTree(sensors.points).query(guesses)
        is_inside = ((guesses - centre) ** 2).sum(1) < ((sensors.points[nearest] - centre) ** 2).sum(1)
        self._guesses = guesses[is_inside & (depths > _DEPTHS[0]) & (depths < _DEPTHS[1])]
        fields = self._fields(self._guesses)
        self._weights = kind_weights(sensors, np.hstack(list(fields)))
        self._patterns = np.linalg.qr(fields * self._weights[:, None])[0].swapaxes(1, 2).astype(np.float32)
        # The room's three strongest patterns are left out. More would magnify the errors of calibration.
        far = np.hstack(list(self._fields(centre + 3 * np.vstack([np.eye(3), -np.eye(3)]))))
        self._room = np.linalg.svd(far * self._weights[:, None], full_matrices=False)[0][:, :3]
        self._places = np.full((self._n_coils, 3), np.nan)

    def fit(self, samples: FloatArray, good: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return each coil's place in the device's frame, or NaN if it is not found, and the goodness."""
        good = good & np.isfinite(samples).all(axis=1) & (samples != samples[:, :1]).any(axis=1)
        # Differences keep the tones' patterns, and little of metal's slow field, which would leak into them.
        samples = np.diff(np.where(good[:, None], samples, 0)) * self._weights[:, None]
        amplitudes, goodness = samples @ self._reader.T, np.zeros(self._n_coils)
        residues = np.linalg.norm(samples - amplitudes @ self._courses.T, axis=1)
        trust = good / np.maximum(residues / (_NOISY * np.median(residues) + TINY), 1)
        room = np.linalg.qr(self._room * trust[:, None])[0]
        tones = (
            (amplitudes[:, : 2 * self._n_coils] * trust[:, None]).reshape(len(trust), -1, 2).swapaxes(0, 1)
        )
        tones, strengths, _ = np.linalg.svd(tones - room @ (room.T @ tones), full_matrices=False)
        is_on = strengths[:, 0] ** 2 > _IN_PHASE * (strengths**2).sum(axis=1)
        for coil in np.flatnonzero(is_on & np.isnan(self._places[:, 0])):
            matches = ((self._patterns @ tones[coil, :, 0].astype(np.float32)) ** 2).sum(axis=1)
            self._places[coil] = self._guesses[matches.argmax()]
        moving = np.flatnonzero(is_on & (good.sum() > len(good) / 2))
        for _ in range(_MOST_MOVES):  # Gauss and Newton's, with the moments solved for
            if not len(moving):
                break
            fields = self._fields(self._places[moving, None] + _NUDGES) * (self._weights * trust)[:, None]
            bases = np.linalg.qr(fields - room @ (room.T @ fields))[0].reshape(len(moving), 4, -1, 3)
            measured = tones[moving, None, :, :1]
            misfits = (measured - bases @ (bases.swapaxes(2, 3) @ measured))[..., 0]
            slopes = (misfits[:, :1] - misfits[:, 1:]).swapaxes(1, 2) / _NUDGES.max()
            moves = (np.linalg.pinv(slopes) @ misfits[:, 0, :, None])[..., 0]
            lengths = np.linalg.norm(moves, axis=1)
            self._places[moving] += moves / np.maximum(lengths / _LONGEST, 1)[:, None]
            goodness[moving] = 1 - (misfits[:, 0] ** 2).sum(axis=1)
            moving = moving[lengths > _SHORTEST]
        self._places[goodness < LEAST_GOODNESS] = np.nan
        return self._places.copy(), goodness

    def _fields(self, places: FloatArray) -> FloatArray:
        """Return (n_places, n_channels, 3)."""
        fields = magnetic_dipole(self._sensors, places)
        fields = fields if self._projector is None else self._projector @ fields
        return fields.reshape(len(fields), -1, 3).swapaxes(0, 1)


def _harmonics(line_frequency: float | None, sfreq: float) -> FloatArray:
    return np.arange(line_frequency, sfreq / 3, line_frequency) if line_frequency else np.empty(0)
