"""Between an ``mne.Info`` and the three FIF chunks of MEGIN's bridge: header, digitisation and HPI result."""

import struct
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rtdssp.streams.fieldtrip import fif_tags
from rtdssp.streams.fieldtrip.fif_tags import Branch, Tag
from rtdssp.streams.fieldtrip.protocol import Chunk

_MEASUREMENT, _INFO, _ISOTRAK, _HPI_MEASUREMENT, _HPI_RESULT = 100, 101, 107, 108, 109  # kinds of block
_SUBJECT = 106
_N_CHANNELS, _RATE, _CHANNEL, _POINT, _TRANSFORM = 200, 201, 203, 213, 222  # kinds of tag
_DATE, _LOWPASS, _HIGHPASS, _LINE_FREQUENCY = 204, 219, 223, 235
_PERSONAL = (206, 212, 500, 501)  # the description, the operator, and the project's number and name
_DEVICE_AND_HEAD = (struct.pack(">ii", 1, 4), struct.pack(">ii", 4, 1))
_ONE_WAY = 56  # bytes of a transform that come before its inverse


def read_fif_chunks(chunks: Mapping[int, bytes], sfreq: float) -> Any:
    """Return the ``mne.Info`` that the chunks describe, or raise whatever their damage causes."""
    import mne

    header, isotrak, hpi = (
        fif_tags.parse(chunks[kind]) if chunks.get(kind) else Branch(0)
        for kind in (Chunk.FIF_HEADER, Chunk.FIF_ISOTRAK, Chunk.FIF_HPI_RESULT)
    )
    if not (channels := header.tags(_CHANNEL)):
        raise ValueError("it lists no channels")
    # MNE looks for these directly in the block of measurement info, wherever an open block has left them.
    firsts = [tag for kind in (_DATE, _LOWPASS, _HIGHPASS, _LINE_FREQUENCY) for tag in header.tags(kind)[:1]]
    stated = [item for item in _inside(header) if isinstance(item, Tag) and item.kind == _TRANSFORM]
    transforms = (*stated, *hpi.tags(_TRANSFORM), *header.tags(_TRANSFORM))
    heads = [tag for tag in transforms if tag.content[:8] in _DEVICE_AND_HEAD]
    items: list[Tag | Branch] = [Tag.of(_N_CHANNELS, len(channels)), Tag.of(_RATE, float(sfreq))]
    items += [*firsts, *heads[:1], *channels]
    newer = [
        *isotrak.branches(_ISOTRAK)[:1],
        *hpi.branches(_HPI_MEASUREMENT)[:1],
        # One without points only repeats the head's position, and must not displace the header's fit.
        *(hpi.branches(_HPI_RESULT)[:1] if hpi.tags(_POINT) or not header.branches(_HPI_RESULT) else ()),
    ]
    if not isotrak.branches(_ISOTRAK) and (points := isotrak.tags(_POINT)):
        newer.append(Branch(_ISOTRAK, [*points]))
    if not hpi.branches(_HPI_RESULT) and hpi.tags(_POINT):
        newer.append(Branch(_HPI_RESULT, hpi.items))
    rest = header.without([_CHANNEL], [branch.kind for branch in newer])
    taken = {tag.kind for tag in (*firsts, *items[:2])}
    items += [
        item
        for item in _inside(rest)
        if isinstance(item, Branch) or (item.kind not in taken and item not in heads)
    ]
    with tempfile.TemporaryDirectory(prefix="rtdssp-") as folder:
        path = Path(folder, "live-info.fif")
        path.write_bytes(fif_tags.whole_file(Branch(_MEASUREMENT, [Branch(_INFO, [*items, *newer])])))
        return mne.io.read_info(path, verbose="error")


def fif_chunks(measurement: Any) -> dict[int, bytes]:
    """Return the chunks that MEGIN's bridge would send for ``measurement``, less what names a person."""
    import mne

    with tempfile.TemporaryDirectory(prefix="rtdssp-") as folder, mne.use_log_level("error"):
        path = Path(folder, "live-info.fif")
        mne.io.write_info(path, measurement)
        info = Branch(_INFO, _inside(fif_tags.parse(path.read_bytes()))).without(_PERSONAL, [_SUBJECT])
    heads: list[Tag | Branch] = [
        t for t in info.items if isinstance(t, Tag) and t.content[:8] in _DEVICE_AND_HEAD
    ]
    # FieldTrip takes the head's position from the last chunk. A fit that no longer holds stays in the first.
    positions = {tag.content[:_ONE_WAY] for tag in heads if isinstance(tag, Tag)}
    last_fit = info.branches(_HPI_RESULT)[-1:]
    fits = [fit for fit in last_fit if any(t.content[:_ONE_WAY] in positions for t in fit.tags(_TRANSFORM))]
    header = Branch(_MEASUREMENT, [info.without(branches=[_ISOTRAK] + [_HPI_RESULT] * len(fits))])
    chunks: dict[int, bytes] = {Chunk.FIF_HEADER: fif_tags.open_ended(header)}
    if isotrak := info.branches(_ISOTRAK):
        chunks[Chunk.FIF_ISOTRAK] = fif_tags.whole_file(*isotrak)
    if results := fits or [Branch(_HPI_RESULT, heads)] * bool(heads):
        chunks[Chunk.FIF_HPI_RESULT] = fif_tags.whole_file(*results)
    return chunks


def identifies(header: bytes) -> bool:
    """Tell whether the chunk of the header has a subject, a description, an operator or a project."""
    root = fif_tags.parse(header)
    return any(branch.items for branch in root.branches(_SUBJECT)) or any(map(root.tags, _PERSONAL))


def _inside(branch: Branch) -> list[Tag | Branch]:
    """Return the items of a branch, with those of its measurement and measurement info in their place."""
    items: list[Tag | Branch] = []
    for item in branch.items:
        items += _inside(item) if isinstance(item, Branch) and item.kind in (_MEASUREMENT, _INFO) else [item]
    return items
