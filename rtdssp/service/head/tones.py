"""The head's position from continuous HPI: coils on the head, each of which sends a tone of its own."""

import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.movement.coils import window_of
from rtdssp.movement.poses import pose_of
from rtdssp.service.head.locator import Locator
from rtdssp.service.head.tone_fit import fit_tones
from rtdssp.service.head.track import HeadTrack
from rtdssp.streams.clock import now
from rtdssp.streams.measurement import with_entries
from rtdssp.streams.model import Block, StreamInfo
from rtdssp.streams.units import to_si

_STEP, _LIVE_STEP = 0.01, 0.1  # seconds from one window to the next; the first is MNE's default
_BATCH_BYTES = 64 * 2**20  # MNE prepares for over a second before each batch of samples, however short
_LIVE_INTERVAL = 2.0  # the least time from one batch to the next
_LOST_AFTER = 1.5  # MNE fits at least once a second while it can
_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def has_tones(measurement: Any) -> bool:
    """Tell whether an ``mne.Info`` has the coils' frequencies and the first fit that MNE starts from."""
    if measurement is None or not measurement["hpi_results"] or measurement["dev_head_t"] is None:
        return False
    return any("coil_freq" in coil for fit in measurement["hpi_meas"] for coil in fit["hpi_coils"])


class ToneLocator(Locator):
    """Gathers the sensors' samples, and has them fitted in batches that overlap by one window."""

    means = "its HPI tones"

    def __init__(self, info: StreamInfo, bads: Collection[int], track: HeadTrack, live: bool) -> None:
        import mne

        whole = info.measurement
        frequencies, switch, _ = mne.chpi.get_chpi_info(whole, verbose="error")
        if len(frequencies) < 3:
            raise ValueError(f"only {len(frequencies)} HPI coils are on, and three are needed")
        if frequencies.max() > min(whole["lowpass"], info.sfreq / 2):
            raise ValueError(f"the HPI tone at {frequencies.max():g} Hz is above the low-pass filter")
        sensors = mne.pick_types(whole, meg=True, ref_meg=whole["comps"] != [] or "auto", exclude=())
        self._rows = [*sensors.tolist(), *([] if switch is None else [int(switch)])]
        picked = mne.pick_info(whole, self._rows, verbose="error")
        picked["bads"] = [whole["ch_names"][row] for row in self._rows if row in bads]
        self._measurement = _without_epochs(picked)
        self._to_si = to_si(info.channels[row].unit for row in self._rows)[:, None]
        self._track, self._sfreq = track, info.sfreq
        self._window = window_of(frequencies, whole["line_freq"], info.sfreq)
        self._overlap = round(self._window * info.sfreq)
        self._batch = max(_BATCH_BYTES // (8 * len(self._rows)), 4 * self._overlap)
        self._pieces: deque[np.ndarray] = deque()
        self._n_held, self._end = 0, 0.0  # the samples in those, and the time of the next
        self._process = _FittingProcess() if live else None
        self._running: tuple[Future[FloatArray], float] | None = None
        self._started = -np.inf

    def take_in(self, block: Block, time: float) -> None:
        """Gaps need no care: a jump in a tone's phase changes its strength, but not its field's shape."""
        self._pieces.append(block.data[self._rows])
        self._n_held, self._end = self._n_held + len(block), time + len(block) / self._sfreq
        if not self._process and self._n_held >= self._batch:
            self._fit()
        while self._n_held - self._pieces[0].shape[1] > self._batch:  # the fits do not keep up
            self._n_held -= self._pieces.popleft().shape[1]

    def poll(self) -> None:
        if self._running and self._running[0].done():
            self._collect()
        if self._process and not self._running and now() - self._started > _LIVE_INTERVAL:
            self._fit()

    def finish(self) -> None:
        self._collect()
        self._fit()
        self._collect()

    def close(self) -> None:
        if self._process:
            self._process.close()

    def _fit(self) -> None:
        if self._n_held < 2 * self._overlap:
            return
        samples, start = np.hstack(list(self._pieces)), self._end - self._n_held / self._sfreq
        self._pieces, self._n_held = deque([samples[:, -self._overlap :].copy()]), self._overlap
        step, last_time = _LIVE_STEP if self._process else _STEP, self._end - self._window
        arguments = self._measurement, samples * self._to_si, start, self._window, step
        if self._process:
            self._running, self._started = (self._process.submit(arguments), last_time), now()
        else:
            self._note(fit_tones(*arguments), last_time)

    def _collect(self) -> None:
        if self._running:
            (result, last_time), self._running = self._running, None
            self._note(result.result(), last_time)

    def _note(self, positions: FloatArray, last_time: float) -> None:
        for row in positions:
            self._track.add(row[0], pose_of(row), row[7], row[8])
        if not len(positions) or last_time - positions[-1, 0] > _LOST_AFTER:
            self._track.lose()


def _without_epochs(measurement: Any) -> Any:
    """Drop the megabytes of samples behind the first fit, which would be copied with every batch."""
    fits = [
        {**fit, "hpi_coils": [{k: v for k, v in coil.items() if k != "epoch"} for coil in fit["hpi_coils"]]}
        for fit in measurement["hpi_meas"]
    ]
    return with_entries(measurement, hpi_meas=fits)


class _FittingProcess:
    """``fit_tones`` in a process of its own, which ends with ours."""

    def __init__(self) -> None:
        # In a process group of its own, Ctrl-C does not reach it.
        apart: dict[str, Any] = {"process_group": 0}
        if sys.platform == "win32":
            apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.IDLE_PRIORITY_CLASS}
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", "rtdssp.service.head.tone_fit"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | dict.fromkeys(_ONE_THREAD, "1") | {"PYTHONPATH": os.pathsep.join(sys.path)},
            **apart,
        )
        self._asker = ThreadPoolExecutor(1, "head fit")

    def submit(self, arguments: tuple[Any, ...]) -> Future[FloatArray]:
        return self._asker.submit(self._ask, arguments)

    def close(self) -> None:
        self._child.kill()
        self._asker.shutdown()
        with suppress(OSError), self._child:  # closes its pipes and waits for it
            pass

    def _ask(self, arguments: tuple[Any, ...]) -> FloatArray:
        assert self._child.stdin and self._child.stdout
        try:
            pickle.dump(arguments, self._child.stdin, protocol=5)
            self._child.stdin.flush()
            answer = pickle.load(self._child.stdout)
        except (OSError, EOFError):
            answer = "the process that fits the tones has ended"
        if isinstance(answer, str):
            raise RuntimeError(answer)
        return answer
