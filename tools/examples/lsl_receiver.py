"""Receive a stream from rtdssp over LSL until it goes away. Needs only pylsl.

python tools/examples/lsl_receiver.py MEG-clean
"""

import sys

import pylsl
from pylsl.util import LostError


def main(name: str) -> None:
    while not (found := pylsl.resolve_byprop("name", name, timeout=1.0)):
        pass  # short waits let Ctrl-C through
    # The default buffer of 360 s would take gigabytes at 40 kHz.
    inlet = pylsl.StreamInlet(found[0], max_buflen=4, recover=False)
    info = inlet.info(timeout=5.0)
    print(f"{info.channel_count()} channels at {info.nominal_srate():g} Hz", flush=True)
    n_received = 0
    try:
        while True:
            samples, _times = inlet.pull_chunk(timeout=0.1, max_samples=4096, min_samples=1, as_numpy=True)
            # Your display or analysis goes here: samples is (n_times, n_channels).
            n_received += len(samples)
    except (LostError, KeyboardInterrupt):
        print(f"{n_received} samples received")


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
