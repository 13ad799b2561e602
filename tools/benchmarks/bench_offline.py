"""Speed of `rtdssp clean --offline` against MNE's tSSS, and its peak memory on a file ten times as long.

Each is timed as a process of its own, from its start until the output is written. The input is one
306-channel FIF file: a simulated scene with a stimulator, repeated. tSSS has a 10 s window and MNE's other
defaults, and both have one thread of BLAS. The default run needs 16 GB of scratch space. Needs psutil.
The exit status is 1 if an aim is missed.
"""

import argparse
import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import mne
from bench_memory import COMMAND, GROWTH, peak_megabytes, repeat
from scenes.entries import sensor_info

from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.source_space import fit_sphere
from rtdssp.simulate.meg import meg_scene

SPEED_UP = 12.0
SENSORS = builtin_sensors("neuromag306")
SCENE_SECONDS = 30
TSSS = """
import sys, mne
source, target, *origin = sys.argv[1:]
raw = mne.io.read_raw_fif(source)
origin = [float(x) for x in origin]
mne.preprocessing.maxwell_filter(raw, origin, coord_frame="meg", st_duration=10.0).save(target)
"""


def write_scene(path: Path, seconds: float, sfreq: float) -> None:
    data = meg_scene("vns", SENSORS, sfreq=sfreq, seconds=seconds).data
    mne.io.RawArray(data, sensor_info(SENSORS, sfreq), verbose="error").save(path, verbose="error")


def ours(source: Path, flags: list[str]) -> tuple[float, float]:
    """Return the seconds taken, and the peak memory in megabytes."""
    with TemporaryDirectory(dir=source.parent) as folder:
        return timed(COMMAND, "clean", source, Path(folder) / "out_raw.fif", *flags)


def tsss(source: Path) -> tuple[float, float]:
    with TemporaryDirectory(dir=source.parent) as folder:
        return timed(
            (sys.executable, "-c", TSSS), source, Path(folder) / "out_raw.fif", *fit_sphere(SENSORS)[0]
        )


def timed(command: tuple[str, ...], *arguments: object) -> tuple[float, float]:
    start = time.perf_counter()
    peak = peak_megabytes(*arguments, command=command)
    return time.perf_counter() - start, peak


def verdict(text: str, met: bool) -> bool:
    print(f"{text}: {'met' if met else 'MISSED'}", flush=True)
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="of the shorter file (default: 600)")
    parser.add_argument("--sfreq", type=float, default=1000.0, help="in hertz (default: 1000)")
    parser.add_argument("--only", choices=("speed", "memory"))
    parser.add_argument("--live", action="store_true", help="measure `clean` without --offline")
    parser.add_argument(
        "--scratch", type=Path, metavar="FOLDER", help="for the files (default: the system's)"
    )
    arguments = parser.parse_args()
    if arguments.seconds < 10:
        parser.error("--seconds must be at least 10, the window of tSSS.")
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    seconds, flags, met = arguments.seconds, [] if arguments.live else ["--offline"], []
    name, repeats = " ".join(["clean", *flags]), -(-seconds // SCENE_SECONDS)

    with TemporaryDirectory(dir=arguments.scratch) as folder:
        scene, short, long = (Path(folder) / f"{stem}_raw.fif" for stem in ("scene", "short", "long"))
        write_scene(scene, seconds / repeats, arguments.sfreq)
        repeat(scene, short, repeats)
        ours(scene, flags)  # compiles the kernels, which a user waits for only once
        elapsed, peak = ours(short, flags)
        print(
            f"{name}: {elapsed:.1f} s and {peak:.0f} MB for {seconds} s at {arguments.sfreq:g} Hz", flush=True
        )
        if arguments.only != "memory":
            theirs, their_peak = tsss(short)
            print(f"MNE {mne.__version__} tSSS: {theirs:.1f} s and {their_peak:.0f} MB")
            ratio = theirs / elapsed
            met.append(verdict(f"{ratio:.2f} times as fast (aim: at least {SPEED_UP:g})", ratio >= SPEED_UP))
            met.append(verdict("in no more memory", peak <= their_peak))
        if arguments.only != "speed":
            repeat(scene, long, 10 * repeats)
            longer = ours(long, flags)[1]
            print(f"{name}: {longer:.0f} MB for {10 * seconds} s")
            text = f"memory grows by {longer / peak - 1:.0%} (aim: under {GROWTH - 1:.0%})"
            met.append(verdict(text, longer < GROWTH * peak))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
