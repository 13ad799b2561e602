"""What the filter costs on one core, beside bare BLAS and the textbook's two SVDs, all in one run."""

import argparse
import time
from collections.abc import Callable

import numpy as np
from live_rig import ARRAYS, CHUNK, Workload
from scipy.linalg import svd
from scipy.linalg.blas import dgemm, dsyrk
from threadpoolctl import threadpool_limits

from rtdssp import StreamingDSSP, make_leadfield
from rtdssp.geometry.model import leadfield_of
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.source_space import fitted
from rtdssp.simulate.arrays import helmet_directions
from rtdssp.simulate.meg import meg_scene

WINDOW = 10.0


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def run(
    leadfield: np.ndarray, chunks: list[np.ndarray], sfreq: float, window: float
) -> tuple[float, float, float, float]:
    """Return a chunk's mean time in the filter and in bare BLAS, its 99th percentile, and a refresh's time.

    The two take turns, a second of data at a time, so that they meet the same machine.
    """
    stream, refreshes, ours, bare = StreamingDSSP(leadfield, sfreq, window), [], [], []
    estimate, install = stream._learner._refresh, stream._install

    def timed_install(known: object) -> None:  # a refresh is the estimate and its installation
        refreshes[-1] += seconds(lambda: install(known))

    stream._learner._refresh = lambda *hints: refreshes.append(seconds(lambda: estimate(*hints)))
    stream._install = timed_install
    total = np.zeros((len(leadfield),) * 2, order="F")
    patterns = np.asfortranarray(np.random.default_rng(0).standard_normal((len(leadfield), 6)))

    def blas(chunk: np.ndarray) -> None:
        dsyrk(1.0, chunk, 1.0, total, overwrite_c=True)
        dgemm(-1.0, patterns, dgemm(1.0, patterns, chunk, trans_a=True), 1.0, chunk)

    for start in range(0, len(chunks), 100):
        second = [np.asfortranarray(chunk, dtype=float) for chunk in chunks[start : start + 100]]
        ours += [seconds(lambda chunk=chunk: stream.process(chunk)) for chunk in second]
        bare += [seconds(lambda chunk=chunk: blas(chunk)) for chunk in second]
    assert stream.rank >= 3, "the interference was not found, so the timing would flatter"
    steady = slice(len(chunks) // 3, None)
    return (
        np.mean(ours[steady]),
        np.mean(bare[steady]),
        np.percentile(ours[steady], 99),
        np.median(refreshes[-20:]),
    )


def two_svds(leadfield: np.ndarray, data: np.ndarray) -> float:
    basis = np.linalg.eigh(leadfield @ leadfield.T)[1][:, -len(data) // 4 :]
    inside = basis @ (basis.T @ data)
    return sum(seconds(lambda part=part: svd(part, full_matrices=False)) for part in (inside, data - inside))


def report(
    name: str, leadfield: np.ndarray, chunks: list[np.ndarray], sfreq: float, svds: bool = True
) -> None:
    ours, bare, slow, refresh = run(leadfield, chunks, sfreq, WINDOW)
    longer = run(leadfield, chunks, sfreq, 10 * WINDOW)[3]
    cells = [
        name,
        f"{CHUNK / ours:.0f}",
        f"{1e3 * ours:.2f}",
        f"{1e3 * slow:.1f}",
        f"{1e3 * bare:.2f}",
        f"{ours / bare:.1f}",
    ]
    cells += [f"{1e3 * refresh:.2f}", f"{1e3 * longer:.2f}"]
    textbook = (
        two_svds(leadfield, np.hstack(chunks[: round(WINDOW / CHUNK)], dtype=float)) if svds else np.nan
    )
    print("|", " | ".join([*cells, f"{textbook:.1f}", f"{textbook / refresh:.0f}"]), "|", flush=True)


def endurance(hours: float) -> None:
    """Feed hours of data with bursts 10,000 times the signal, then compare the estimate with a fresh one."""
    scene = meg_scene("border", sensors=None, sfreq=100.0, seconds=60.0, ratio=1e4)
    leadfield, rng = make_leadfield("ctf275"), np.random.default_rng(0)
    veteran, novice = (StreamingDSSP(leadfield, scene.sfreq) for _ in range(2))
    burst = scene.interference * (np.arange(scene.signal.shape[1]) < 500)
    for minute in range(round(60 * hours)):
        noise = scene.noise.std() * rng.standard_normal(scene.noise.shape)
        veteran.process(scene.signal + noise + burst * (minute % 10 == 0))
    steady = meg_scene("distant", sfreq=100.0, seconds=120.0, seed=1)
    old, new = (stream.process(steady.data)[:, -3000:] for stream in (veteran, novice))
    windows = [
        stream._learner.window.total() / stream._learner.window.n_samples for stream in (veteran, novice)
    ]
    print(f"After {hours:g} h, against a fresh filter on the same two minutes:")
    # Refreshes after an onset fall at other moments, so the two windows are not cut at the same sample.
    difference = np.linalg.norm(windows[0] - windows[1]) / np.linalg.norm(windows[1])
    print(f"  window covariance differs by {difference:.3f}")
    print(f"  rank {veteran.rank} and {novice.rank}")
    for name, cleaned in (("veteran", old), ("fresh", new)):
        error, truth = (
            x - x.mean(axis=1, keepdims=True)
            for x in (cleaned - steady.truth[:, -3000:], steady.truth[:, -3000:])
        )
        print(f"  {name} error {np.linalg.norm(error) / np.linalg.norm(truth):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, help="run the endurance check over this much data instead")
    parser.add_argument("--array", choices=ARRAYS, action="append", help="default: all, and 1,000 channels")
    options = parser.parse_args()
    with threadpool_limits(1):
        if options.hours:
            return endurance(options.hours)
        print(
            "| Array | Times real time | Chunk, ms | 99th percentile, ms | Bare BLAS, ms | Over bare "
            "| Refresh, ms | With a 100 s window | Two SVDs, s | Over a refresh |\n" + "|---" * 10 + "|"
        )
        for array in options.array or ARRAYS:
            sfreq, chunks = ARRAYS[array], [block.data for block in Workload(array, 24).blocks()]
            report(f"{array}, {sfreq / 1000:g} kHz", make_leadfield(array), chunks, sfreq)
        if options.array:
            return None
        directions = helmet_directions(1000)
        dense = Sensors.from_points([str(number) for number in range(1000)], 0.11 * directions, directions)
        data, rng = meg_scene(None, dense, sfreq=1000.0, seconds=18.0).data, np.random.default_rng(0)
        data += 40 * data.std() * rng.standard_normal((1000, 6)) @ rng.standard_normal((6, data.shape[1]))
        report("1,000 ch, 1 kHz", leadfield_of(dense, fitted(dense)), np.split(data, 1800, axis=1), 1000.0)


if __name__ == "__main__":
    main()
