"""Send an array to rtdssp over ZeroMQ, as acquisition software would. Needs only pyzmq and numpy.

    python tools/examples/zmq_sender.py tcp://127.0.0.1:5555 samples.npy names.txt 1200

samples.npy is (n_channels, n_times) in tesla, and names.txt has one channel name a line.
The format is in docs/wire-format.md.
"""

import json
import sys
import time
import uuid
from pathlib import Path

import numpy as np
import zmq


def main(endpoint: str, samples_file: str, names_file: str, rate: str) -> None:
    samples, sfreq = np.load(samples_file).T.astype("<f4"), float(rate)
    names = Path(names_file).read_text(encoding="utf-8-sig").splitlines()
    run = uuid.uuid4().hex

    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = 2000
        socket.bind(endpoint)

        def send(kind: str, payload: bytes = b"", **fields: object) -> None:
            socket.send(f"{kind} {json.dumps({'v': 1, 'run': run, **fields})}\n".encode() + payload)

        def describe() -> None:
            channels = [{"name": name, "unit": "T"} for name in names]
            send("info", name="example", sfreq=sfreq, dtype="float32", channels=channels, waits=True)

        # Hardware would not wait. A file can: b"\x01" is a subscription to everything.
        while not (socket.poll(100) and socket.recv() == b"\x01"):
            describe()
        describe()

        start, size = time.perf_counter(), max(1, round(sfreq / 100))
        for number, index in enumerate(range(0, len(samples), size), start=1):
            block = samples[index : index + size]
            time.sleep(max(0.0, start + (index + len(block)) / sfreq - time.perf_counter()))
            send("data", block.tobytes(), index=index, n=len(block), time=start + index / sfreq)
            if number % 100 == 0:
                describe()  # for those who join late
        send("end", index=len(samples))


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 5 else sys.exit(__doc__)
