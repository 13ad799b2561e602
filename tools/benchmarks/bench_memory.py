"""Peak memory of `clean` and `replay` on a FIF file, and on one ten times as long. Needs psutil.

Target: it grows by less than 20 %. The recording is a simulated scene, repeated.
And `rtdssp.clean` on 500 epochs takes at most 1.3 times their size, its output included.
"""

import argparse
import subprocess
import sys
import threading
import time
import tracemalloc
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import mne
import psutil

import rtdssp
from rtdssp.recordings.readers import open_recording
from rtdssp.recordings.sinks import whole_file
from rtdssp.streams.address import parse_address
from rtdssp.streams.endpoints import open_source
from rtdssp.streams.loopback import free_port

COMMAND = (sys.executable, "-m", "rtdssp")
GROWTH, OVER_EPOCHS = 1.2, 1.3
QUIET = subprocess.DEVNULL


def repeat(source: Path, target: Path, times: int) -> None:
    recording = open_recording(source)
    duration = recording.n_times / recording.info.sfreq
    with whole_file(target) as sink:
        sink.open(recording.info)
        for number in range(times):
            for block in recording.blocks():
                sink.write(replace(block, times=block.times + number * duration, markers=()))


def peak_megabytes(*arguments: object, command: tuple[str, ...] = COMMAND) -> float:
    """Run a command to its end, and return the most resident memory that it was seen to hold."""
    line = [*command, *map(str, arguments)]
    with TemporaryFile() as messages, psutil.Popen(line, stdout=QUIET, stderr=messages) as process:
        peak = 0
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        if process.returncode:
            messages.seek(0)
            raise RuntimeError(f"{' '.join(line)} failed:\n{messages.read().decode(errors='replace')}")
    return peak / 1e6


def clean(path: Path) -> float:
    return peak_megabytes("clean", path, path.with_name("out.fif"), "--overwrite")


def clean_with_report(path: Path) -> float:
    output, report = path.with_name("out.fif"), path.with_name("report.html")
    return peak_megabytes("clean", path, output, "--report", report, "--overwrite")


def replay(path: Path) -> float:
    address, done = f"tcp://127.0.0.1:{free_port()}", threading.Event()

    def subscribe() -> None:
        with closing(open_source(parse_address(address)).events()) as events:
            while not done.is_set():
                next(events)

    subscriber = threading.Thread(target=subscribe)
    subscriber.start()
    try:
        return peak_megabytes("replay", path, "--out", address, "--speed", 10)
    finally:
        done.set()
        subscriber.join()


def epochs(path: Path) -> float:
    """Return the most that cleaning 500 epochs of a second allocates, over their own size."""
    with mne.use_log_level("error"):
        once = mne.make_fixed_length_epochs(mne.io.read_raw_fif(path), 1.0, preload=True)
        trials = mne.EpochsArray(once.get_data().take(range(500), axis=0, mode="wrap"), once.info)
        rtdssp.clean(trials[:2])  # loads the kernels
        tracemalloc.start()
        rtdssp.clean(trials)
    return tracemalloc.get_traced_memory()[1] / trials.get_data(copy=False).nbytes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, help="of the shorter file (default: 20)")
    seconds = parser.parse_args().seconds
    results = []
    with TemporaryDirectory() as folder:
        short, long = Path(folder) / "short_raw.fif", Path(folder) / "long_raw.fif"
        peak_megabytes("simulate", "meg-vns", short, "--seconds", seconds)
        repeat(short, long, 10)
        clean(short)  # compiling the kernels would raise the first peak
        for run in (clean, clean_with_report, replay):
            first, second = run(short), run(long)
            results.append(second < GROWTH * first)
            print(
                f"{run.__name__.replace('_', ' ')}: {first:.0f} MB for {seconds} s, {second:.0f} MB for "
                f"{10 * seconds} s ({second / first - 1:+.0%}): {'met' if results[-1] else 'MISSED'}",
                flush=True,
            )
        results.append((ratio := epochs(short)) <= OVER_EPOCHS)
        print(f"500 epochs: {ratio:.2f} times their size: {'met' if results[-1] else 'MISSED'}")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
