"""What the vendors' bridges put in a buffer, made from their files' bytes without rtdssp."""

import re
import struct
from dataclasses import dataclass, field

import numpy as np

from support.buffer import names_chunk


@dataclass
class Run:
    sfreq: float
    chunks: dict
    samples: np.ndarray  # (n_times, n_channels)
    events: list = field(default_factory=list)

    def begin(self, buffer):
        buffer.put_header(self.samples.shape[1], self.sfreq, self.samples.dtype.str[1:], self.chunks)

    def send(self, buffer, size=80, dropped=(), first=0, stop=None):
        """The packets that begin at ``dropped`` are left out, as ctf2ft does when it falls behind."""
        for start in (k for k in range(first, stop or len(self.samples), size) if k not in dropped):
            buffer.put_samples(self.samples[start : start + size])
            for name, value, sample in self.events:
                if start <= sample < start + size:
                    buffer.put_event(name, np.array(value, "<i4"), sample)


def ctf2ft(dataset, version, flags="RE", rows=None, decimation=1):
    res4 = bytearray(next(dataset.glob("*.res4")).read_bytes())
    n_times, n_channels, sfreq = struct.unpack_from(">ihxxd", res4, 1288)
    at = 1846 + struct.unpack_from(">i", res4, 1836)[0]
    for _ in range(struct.unpack_from(">h", res4, at - 2)[0]):
        at += 18 + 8 * struct.unpack_from(">h", res4, at + 16)[0]
    names, kinds, gains = [], [], []
    for k in range(n_channels):
        names.append(re.split(rb"[- \0]", res4[at + 32 * k : at + 32 * k + 32])[0].decode())
        if version == 3:
            res4[at + 32 * k + len(names[-1])] = 0
        kind, proper, q, io = struct.unpack_from(">h6xddd", res4, at + 32 * n_channels + 1328 * k)
        kinds.append(kind)
        gains.append(io / (proper * q))
    trials = np.frombuffer(next(dataset.glob("*.meg4")).read_bytes()[8:], ">i4").reshape(
        -1, n_channels, n_times
    )
    counts = np.hstack(list(trials)).T.astype("<i4")
    changes = np.argwhere((np.diff(counts, axis=0, prepend=0) != 0) & (counts > 0) & np.equal(kinds, 11))
    events = [(names[k], counts[sample, k], sample // decimation) for sample, k in changes]
    if version == 2:
        return Run(sfreq, {7: bytes(res4)}, counts, events)
    rows = list(range(n_channels) if rows is None else rows)
    chunks = {1: names_chunk(names[row] for row in rows)} | ({7: bytes(res4)} if "R" in flags else {})
    samples = (counts * gains).astype("<f4") if "G" in flags else counts
    return Run(sfreq / decimation, chunks, samples[::decimation, rows], events if "E" in flags else [])


def fif_tags(content, order=">"):
    """Yield the kind, type and bytes of each tag."""
    at = 0
    while at < len(content):
        kind, form, size, _ = struct.unpack_from(f"{order}iiii", content, at)
        yield kind, form, content[at + 16 : at + 16 + size]
        at += 16 + size


def _written(tags, order):
    parts = []
    for kind, form, value in tags:
        if order == "<" and form != 10:  # all but text, and a channel's name, is made of numbers
            width, length = {5: 8, 0x40000005: 8}.get(form, 4), 80 if form == 30 else len(value)
            value = (
                np.frombuffer(value[:length], f">u{width}").astype(f"<u{width}").tobytes() + value[length:]
            )
        parts.append(struct.pack(f"{order}iiii", kind, form, len(value), 0) + value)
    return b"".join(parts)


def neuromag2ft(path, samples, closes_blocks=True):
    """``samples`` are the file's, calibrated, (n_channels, n_times)."""
    opening = [(100, 31, bytes(20)), (101, 3, struct.pack(">i", -1))]
    parts, blocks = {None: [], 107: [], 109: []}, []
    for kind, form, value in list(fif_tags(path.read_bytes()))[2:]:
        if kind == 104 and (blocks := [*blocks, struct.unpack(">i", value)[0]])[-1] in (102, 119):
            break
        # The digitisation and the head's position are in files of their own while a run is acquired.
        part = next((block for block in blocks if block in parts), None)
        if part or not (kind == 222 or (kind == 105 and not closes_blocks)):
            parts[part].append((kind, form, value))
        if kind == 201 and blocks[-1] == 101:  # the HPI measurement has a rate of its own
            (sfreq,) = struct.unpack(">f", value)
        blocks = blocks[:-1] if kind == 105 else blocks
    chunks = {
        1: names_chunk(value[80:].split(b"\0")[0].decode() for kind, _, value in parts[None] if kind == 203)
    }
    chunks[8] = _written(opening + parts[None], "<")
    for number, block in ((9, 107), (10, 109)):
        if parts[block]:
            chunks[number] = _written(opening + parts[block], ">") + struct.pack(">iiii", 108, 0, 0, -1)
    return Run(sfreq, chunks, samples.T.astype("<f4"))
