"""Receive a stream from rtdssp over ZeroMQ until it ends. Needs only pyzmq and numpy.

    python tools/examples/zmq_receiver.py tcp://127.0.0.1:5556

The format is in docs/wire-format.md.
"""

import json
import sys

import numpy as np
import zmq


def main(endpoint: str) -> None:
    info, expected, n_received, n_lost = None, None, 0, 0
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.subscribe(b"")
        socket.connect(endpoint)
        while True:
            head, _, payload = socket.recv().partition(b"\n")
            kind, _, text = head.partition(b" ")
            header = json.loads(text)
            if kind == b"info" and header != info:
                info, expected = header, None
                print(f"{len(info['channels'])} channels at {info['sfreq']:g} Hz", flush=True)
            elif info is None or header["run"] != info["run"]:
                continue
            elif kind == b"data":
                dtype, n_channels = np.dtype(info["dtype"]).newbyteorder("<"), len(info["channels"])
                samples = np.frombuffer(payload, dtype, header["n"] * n_channels).reshape(-1, n_channels)
                # Your display or analysis goes here: samples is (n_times, n_channels).
                n_lost += 0 if expected is None else header["index"] - expected
                n_received, expected = n_received + len(samples), header["index"] + len(samples)
            elif kind == b"mark":
                print(f"marker at {header['time']:.3f} s: {header['text']!r}", flush=True)
            elif kind == b"end":
                print(f"{n_received} samples received, {n_lost} lost")
                return


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
