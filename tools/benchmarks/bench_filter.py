"""What the filter costs, beside bare BLAS and the textbook's two SVDs, all in one run.

Blocks hold 10 ms. Costs are those of one thread that both cleans and learns, so they are the total CPU.
Targets: at most 1.5 times bare BLAS at 275 channels and 1.2 kHz, and 1.2 times at 120 channels and 40 kHz.
At least 4 times real time on the large arrays. At 3,000 channels no block is held over 20 ms after the first
second, when the filter learns in a second thread as the service's does. That figure needs two free cores.
"""

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np
from live_rig import ARRAYS, CHUNK, Workload, sensors_of
from scipy.linalg import svd
from scipy.linalg.blas import dgemm, dsyrk
from threadpoolctl import threadpool_limits

from rtdssp import StreamingDSSP, make_leadfield
from rtdssp.engine.threaded import ThreadedDSSP
from rtdssp.geometry.model import leadfield_of
from rtdssp.geometry.source_space import fitted
from rtdssp.simulate.meg import meg_scene

WINDOW = 10.0
OVER_BARE = {"ctf275": 1.5, "msg120": 1.2}  # the most CPU, over bare BLAS
#: For each number of channels: the sampling rate, the least speed over real time, and the longest hold in s.
LARGE = {1000: (10_000.0, 4.0, np.inf), 3000: (1000.0, 4.0, 0.02)}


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
    estimate, install = stream._learner.refresh, stream._install

    def timed_estimate(*evidence: object) -> object:
        start, update = time.perf_counter(), estimate(*evidence)
        refreshes.append(time.perf_counter() - start)
        return update

    def timed_install(update: object) -> None:  # a refresh is the estimate and its installation
        refreshes[-1] += seconds(lambda: install(update))

    stream._learner.refresh, stream._install = timed_estimate, timed_install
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


def report(array: str, duration: int) -> bool:
    """Print an array's row, and return whether it meets its target."""
    sfreq, leadfield = ARRAYS[array], make_leadfield(array)
    chunks = [block.data for block in Workload(array, duration).blocks()]
    ours, bare, slow, refresh = run(leadfield, chunks, sfreq, WINDOW)
    longer = run(leadfield, chunks, sfreq, 10 * WINDOW)[3]
    textbook = two_svds(leadfield, np.hstack(chunks[: round(WINDOW / CHUNK)], dtype=float))
    met = ours / bare <= OVER_BARE.get(array, np.inf)
    print(
        f"| {array}, {sfreq / 1000:g} kHz | {CHUNK / ours:.0f} | {1e3 * ours:.2f} | {1e3 * slow:.1f} "
        f"| {1e3 * bare:.2f} | {ours / bare:.2f}{'' if met else ' MISSED'} | {1e3 * refresh:.2f} "
        f"| {1e3 * longer:.2f} | {textbook:.1f} | {textbook / refresh:.0f} |",
        flush=True,
    )
    return met


def large_workload(n_channels: int, sfreq: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return a dense helmet's lead field, and two seconds of a brain under six interfering components."""
    dense, rng = sensors_of(f"helmet{n_channels}"), np.random.default_rng(0)
    data = meg_scene(None, dense, sfreq=sfreq, seconds=2.0).data
    data += 40 * data.std() * rng.standard_normal((n_channels, 6)) @ rng.standard_normal((6, data.shape[1]))
    return leadfield_of(dense, fitted(dense)), np.split(np.asfortranarray(data), round(2 / CHUNK), axis=1)


def block_times(stream: StreamingDSSP, chunks: list[np.ndarray], duration: int, paced: bool) -> np.ndarray:
    """Return the time that each block takes. If they come at their own pace, a backlog counts too."""
    times, start = [], time.perf_counter()
    for number in range(round(duration / CHUNK)):
        arrival = start + number * CHUNK if paced else time.perf_counter()
        if (early := arrival - time.perf_counter()) > 0:
            time.sleep(early)
        stream.process(chunks[number % len(chunks)])
        times.append(time.perf_counter() - arrival)
    assert stream.rank >= 6 and stream.kept > 0.9, (
        "the filter did not do its job, so the timing would flatter"
    )
    return np.array(times)


def report_large(n_channels: int, duration: int) -> bool:
    """Print a large array's row, and return whether it meets its targets."""
    (sfreq, least_speed, longest), second = LARGE[n_channels], round(1 / CHUNK)
    leadfield, chunks = large_workload(n_channels, sfreq)
    alone = block_times(StreamingDSSP(leadfield, sfreq, WINDOW), chunks, duration, paced=False)
    held = block_times(ThreadedDSSP(leadfield, sfreq, WINDOW), chunks, duration, paced=True)
    speed = CHUNK / alone[len(alone) // 3 :].mean()
    met = speed >= least_speed and held[second:].max() <= longest
    print(
        f"| {n_channels:,} ch, {sfreq / 1000:g} kHz | {speed:.1f} | {CHUNK / alone[:second].mean():.1f} "
        f"| {1e3 * alone.max():.0f} | {1e3 * held[:second].max():.0f} | {1e3 * held[second:].max():.0f} "
        f"| {'met' if met else 'MISSED'} |",
        flush=True,
    )
    return met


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


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--hours", type=float, help="run the endurance check over this much data instead")
    parser.add_argument("--array", choices=[*ARRAYS, *map(str, LARGE)], action="append", help="default: all")
    parser.add_argument(
        "--seconds", type=int, default=24, help="of data in each run, 2 or more (default: 24)"
    )
    options, results = parser.parse_args(), []
    chosen, duration = options.array or [*ARRAYS, *map(str, LARGE)], max(options.seconds, 2)
    with threadpool_limits(1):
        if options.hours:
            endurance(options.hours)
            return 0
        if usual := [array for array in ARRAYS if array in chosen]:
            print(
                "| Array | Times real time | Chunk, ms | 99th percentile, ms | Bare BLAS, ms | Over bare "
                "| Refresh, ms | With a 100 s window | Two SVDs, s | Over a refresh |\n" + "|---" * 10 + "|"
            )
            results += [report(array, duration) for array in usual]
        if large := [count for count in LARGE if str(count) in chosen]:
            print(
                "\n| Array | Times real time | In the first second | Longest block on one thread, ms "
                "| Longest hold on two, first second, ms | Afterwards, ms | Target |\n" + "|---" * 7 + "|"
            )
            results += [report_large(count, duration) for count in large]
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
