"""Steps of the usual analysis that go wrong after cleaning, and of which the user must be told."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray, IntArray
from rtdssp.streams.model import Block, StreamInfo

_REFERENCE_KIND = 301  # FIFFV_REF_MEG_CH
_QUATERNIONS = range(700, 707)  # FIF's kinds of channel
_ONLY_FITTING, _COMPENSATING = 4, {5, 6}  # MaxFilter's jobs
_LOOK, _REST = 0.5, 4.5  # seconds of data that are searched for the coils, and between two searches
_MOST_WATCHED = 24  # sensors; the coils show on all
_BAND = 50.0  # hertz to either side of a coil, from which the noise is taken
_TONE = 30.0  # times the power of that noise
_LEAST_COILS = 3  # fewer give no head position, and could be lines of the mains


def about_references(info: StreamInfo) -> str | None:
    """Return what must be said of reference sensors. They pass unchanged, interference and all."""
    if info.measurement is not None and info.measurement["comps"]:
        return (
            "the reference sensors keep their interference, so changing the CTF compensation grade of the "
            f"output puts it back. The grade is {info.measurement.compensation_grade or 0}: if you want "
            "another, set it before cleaning (apply_gradient_compensation)"
        )
    if any(c.kind == _REFERENCE_KIND or c.type.lower() == "ref_meg" for c in info.channels):
        return (
            "the reference sensors keep their interference, so subtracting them from the output puts it "
            "back. Do any compensation or regression on them before cleaning"
        )
    return None


def is_compensated(measurement: Any) -> bool:
    """Tell whether MaxFilter, MNE or rtdssp has compensated the data of an ``mne.Info`` for movement."""
    if measurement is None:
        return False
    steps = [step.get("max_info", {}).get("sss_info") or {} for step in measurement["proc_history"]]
    jobs = {step.get("job") for step in steps if step.get("in_order")}
    # MNE names no job of its own for it, but adds the positions as channels.
    has_positions = any(ch["kind"] in _QUATERNIONS for ch in measurement["chs"])
    is_ours = '"compensate-movement": true' in (measurement["description"] or "")
    return is_ours or bool(jobs & _COMPENSATING or (jobs - {_ONLY_FITTING} and has_positions))


def about_movement(info: StreamInfo) -> str | None:
    if not is_compensated(info.measurement):
        return None
    return (
        "the input was compensated for head movement before this cleaning. That smears any metal's field, "
        "and can put sources centimetres off. Clean the raw recording, with --compensate-movement"
    )


def coil_frequencies(measurement: Any) -> list[float]:
    """Return the frequencies of the head coils that an ``mne.Info`` lists, whether or not they were on."""
    if measurement is None or not measurement["hpi_meas"]:
        return []
    listed = (float(coil.get("coil_freq") or 0) for coil in measurement["hpi_meas"][0]["hpi_coils"])
    return [frequency for frequency in listed if 0 < frequency < measurement["sfreq"] / 2]


def about_head_coils(data: FloatArray, sfreq: float, frequencies: Sequence[float]) -> str | None:
    """Return what must be said if the coils' tones are in ``data``, half a second or so of some sensors."""
    data = data[np.isfinite(data).all(axis=1)].astype(float)
    power = np.abs(np.fft.rfft(np.diff(data) * np.hanning(data.shape[1] - 1))) ** 2
    floors = np.median(power, axis=1)
    power = (power[floors > 0] / floors[floors > 0, None]).sum(axis=0)
    offsets = np.abs(np.fft.rfftfreq(data.shape[1] - 1, 1 / sfreq) - np.array(frequencies)[:, None])
    on = [
        f"{frequency:g}"
        for frequency, offset in zip(frequencies, offsets, strict=True)
        if power[offset.argmin()] > _TONE * np.quantile(power[offset < _BAND], 0.25)
    ]
    if len(on) < _LEAST_COILS:
        return None
    return (
        f"the head coils are on ({', '.join(on)} Hz), and cleaning removes their tones, so no head position "
        "can be fitted to the output. Compute head positions from the raw recording"
    )


class CoilWatch:
    """Looks for the head coils in the raw samples now and then, since they may be switched on late."""

    def __init__(self, info: StreamInfo, picks: IntArray) -> None:
        self._sfreq, self._frequencies = info.sfreq, coil_frequencies(info.measurement)
        self._rows = picks[:: -(-len(picks) // _MOST_WATCHED)]
        self._is_done = len(self._frequencies) < _LEAST_COILS
        self._chunks: list[np.ndarray] = []
        self._n_times = 0  # negative while resting

    def take_in(self, block: Block) -> None:
        if not self._is_done:
            self._n_times += len(block)
            if self._n_times > 0:
                self._chunks.append(block.data[self._rows, -self._n_times :])

    def caution(self) -> str | None:
        """Return the caution, the first time that the coils are found."""
        length = max(round(_LOOK * self._sfreq), 16)
        if self._is_done or self._n_times < length:
            return None
        data, self._chunks, self._n_times = np.hstack(self._chunks), [], -round(_REST * self._sfreq)
        found = about_head_coils(data[:, -length:], self._sfreq, self._frequencies)
        self._is_done = found is not None
        return found
