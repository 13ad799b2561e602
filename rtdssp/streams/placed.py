"""A stream's description with another head position, in its ``mne.Info`` and in a scanner's own header."""

from dataclasses import replace

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.streams.fieldtrip import res4
from rtdssp.streams.fieldtrip.protocol import Chunk
from rtdssp.streams.measurement import from_channels, with_entries
from rtdssp.streams.model import StreamInfo


def with_pose(info: StreamInfo, pose: FloatArray) -> StreamInfo:
    """``pose`` becomes ``dev_head_t``. FIF chunks are left out, so a buffer makes them anew."""
    from mne import Transform

    measurement = info.measurement or from_channels(info)
    before, ctf_to_head = measurement["dev_head_t"], measurement["ctf_head_t"]
    if before is not None and np.array_equal(before["trans"], pose):
        return info
    entries, chunks = {"dev_head_t": Transform("meg", "head", pose)}, {}
    if ctf_to_head is not None:
        to_ctf = np.linalg.solve(ctf_to_head["trans"], pose)
        entries["dev_ctf_t"] = Transform("meg", "ctf_head", to_ctf)
        if Chunk.RES4 in info.chunks:
            chunks = {int(Chunk.RES4): res4.placed(info.chunks[Chunk.RES4], to_ctf)}
    return replace(info, measurement=with_entries(measurement, **entries), chunks=chunks)
