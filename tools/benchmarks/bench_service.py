"""Start-up time, and resident memory over a live run of 120 channels at 40 kHz. Needs psutil.

Targets: ready in under 5 s with a warm cache; under 600 MB, and flat.
"""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
from live_rig import ARRAYS, child, new_address, receive, scratch, send, service

ARRAY = "msg120"


def start_up() -> float:
    """Return the seconds from starting the command to its ``ready``, with geometry to load."""
    started = time.perf_counter()
    with service(new_address("zmq"), new_address("zmq"), "--sensors", "ctf275"):
        return time.perf_counter() - started


def help_time() -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "rtdssp", "--help"], check=True, capture_output=True)
    return time.perf_counter() - started


def live_run(transport: str, seconds: int) -> tuple[np.ndarray, float, int]:
    """Return the service's resident megabytes each second, its share of a core, and the samples lost."""
    source, out = new_address(transport), new_address(transport)
    with service(source, out) as running, child(send, ARRAY, seconds, source), ThreadPoolExecutor() as pool:
        process, receiving, readings = psutil.Process(running.pid), pool.submit(receive, out, seconds), []
        while not receiving.done():
            readings.append((process.memory_info().rss / 1e6, process.cpu_percent()))
            time.sleep(1.0)
        sizes, loads = np.array(readings[-seconds:]).T
        return sizes, float(np.median(loads)), round(seconds * ARRAYS[ARRAY]) - receiving.result()[0]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="of each live run (default: 600)")
    parser.add_argument("--transport", choices=("zmq", "lsl"), action="append", help="default: both")
    options = parser.parse_args()
    with scratch():
        start_up()  # fills the cache
        ready = min(start_up() for _ in range(3))
        results = [ready < 5.0]
        print(
            f"ready in {ready:.1f} s: {'met' if results[-1] else 'MISSED'} (--help takes {help_time():.2f} s)"
        )
        for transport in options.transport or ("zmq", "lsl"):
            sizes, load, lost = live_run(transport, max(options.seconds, 4))
            # The first quarter holds the filling of the window and of the libraries' pools.
            _, early, _, late = (float(np.median(part)) for part in np.array_split(sizes, 4))
            results.append(sizes.max() < 600 and late < 1.02 * early)
            print(
                f"{transport}: peak {sizes.max():.0f} MB; second quarter {early:.0f} MB, last {late:.0f} MB: "
                f"{'met' if results[-1] else 'MISSED'} ({load:.0f} % of a core, {lost} samples lost)",
                flush=True,
            )
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
