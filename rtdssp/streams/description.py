"""Stream descriptions as XML in mne-lsl's layout, which LSL streams and XDF files share."""

import logging
import math
from dataclasses import replace
from xml.etree import ElementTree as ET

from rtdssp.errors import UserError
from rtdssp.streams import measurement as measurements
from rtdssp.streams import mne_lsl_layout
from rtdssp.streams.limits import MAX_HEADER_BYTES, check_lsl_shape
from rtdssp.streams.model import DTYPES, Channel, StreamInfo
from rtdssp.streams.xml import add

log = logging.getLogger(__name__)

_VERSION = 1  # of the <rtdssp> element
_LOC = ("R0x", "R0y", "R0z", "Exx", "Exy", "Exz", "Eyx", "Eyy", "Eyz", "Ezx", "Ezy", "Ezz")
_ROOM = MAX_HEADER_BYTES * 3 // 4  # liblsl indents the XML that it sends


def channel_format(dtype: str) -> str:
    """Return LSL's and XDF's name for a NumPy dtype."""
    return "double64" if dtype == "float64" else dtype


def describe(info: StreamInfo, markers: str, in_file: bool = False) -> ET.Element:
    """Return the ``<desc>`` of a stream whose markers are in the stream named ``markers``.

    Only a file gets the record of cleaning and the patient's details, since anyone may read a live stream.
    """
    if info.measurement is None:
        return _describe_channels(info, markers, in_file)
    encoded = measurements.encode(info.measurement, personal=in_file)
    for for_mne_lsl in (True, False):
        desc = _describe_channels(info, markers, in_file)
        add(desc[-1], "measurement", encoded)
        if for_mne_lsl:
            mne_lsl_layout.write(info, desc)
        if len(ET.tostring(desc)) < _ROOM:
            return desc
    measurements.warn_of_size(info)
    return _describe_channels(info, markers, in_file)


def _describe_channels(info: StreamInfo, markers: str, in_file: bool) -> ET.Element:
    desc = ET.Element("desc")
    channels = ET.SubElement(desc, "channels")
    for channel in info.channels:
        node = ET.SubElement(channels, "channel")
        add(node, "label", channel.name)
        # mne-lsl discards every type or unit if one is missing.
        add(node, "type", channel.type or "misc")
        add(node, "unit", channel.unit or "unknown")
        for tag, value in (("kind", channel.kind), ("coil_type", channel.coil_type)):
            if value is not None:
                add(node, tag, value)
        if channel.loc is not None:
            loc = ET.SubElement(node, "loc")
            for tag, number in zip(_LOC, channel.loc, strict=True):
                add(loc, tag, repr(number))
        if channel.bad:
            add(node, "status", "bad")
    add(desc, "markers", markers)
    # Without this, pyxdf fits one line to the timestamps on both sides of a gap.
    add(ET.SubElement(desc, "synchronization"), "can_drop_samples", "true")
    ours = ET.SubElement(desc, "rtdssp")
    add(ours, "version", _VERSION)
    if info.waits and not in_file:
        add(ours, "waits", "true")
    if info.history:
        add(ours, *(("settings", info.history) if in_file else ("cleaned", "true")))
    if info.first_samp and in_file:
        add(ours, "first_samp", info.first_samp)
    return desc


def read_info(root: ET.Element) -> StreamInfo:
    """Return what a stream's ``<info>`` says. Channels without labels are named ``ch1``, ``ch2``, ..."""
    name = root.findtext("name", "")
    n_channels, sfreq = _integer(root, "channel_count") or 0, _number(root, "nominal_srate")
    check_lsl_shape(name, n_channels, sfreq)
    dtype = {channel_format(dtype): dtype for dtype in DTYPES}.get(root.findtext("channel_format", ""))
    if dtype is None:
        raise UserError(f'stream "{name}" holds text, not signals. Choose the stream with the sensors.')
    if (_integer(root, "desc/rtdssp/version") or _VERSION) > _VERSION:
        raise UserError(f'stream "{name}" was written by a newer rtdssp. Upgrade to read it.')
    nodes = root.findall("desc/channels/channel")
    if len(nodes) != n_channels:
        if nodes:  # which label belongs to which channel is anyone's guess
            log.warning('stream "%s" has %d channels but %d labels: ignored', name, n_channels, len(nodes))
        nodes = [ET.Element("channel")] * n_channels
    info = StreamInfo(
        name,
        sfreq,
        tuple(_read_channel(node, index) for index, node in enumerate(nodes)),
        dtype,
        waits=root.findtext("desc/rtdssp/waits") == "true",
        history=root.findtext("desc/rtdssp/settings", ""),
        first_samp=max(0, _integer(root, "desc/rtdssp/first_samp") or 0),
    )
    if encoded := root.findtext("desc/rtdssp/measurement"):
        return replace(info, measurement=measurements.decode(encoded, info))
    desc = root.find("desc")
    return info if desc is None else replace(info, measurement=mne_lsl_layout.read(desc, info))


def has_doubtful_projectors(root: ET.Element, info: StreamInfo) -> bool:
    """Tell whether the stream lists projectors without saying if they have been applied."""
    return bool(info.measurement and info.measurement["projs"] and root.find("desc/rtdssp") is None)


def _read_channel(node: ET.Element, index: int) -> Channel:
    return Channel(
        node.findtext("label", "").strip() or f"ch{index + 1}",
        node.findtext("type", "").strip(),
        node.findtext("unit", "").strip(),
        _integer(node, "kind"),
        _integer(node, "coil_type"),
        loc if all(map(math.isfinite, loc := tuple(_number(node, f"loc/{tag}") for tag in _LOC))) else None,
        bad=node.findtext("status") == "bad",
    )


def _number(node: ET.Element, path: str) -> float:
    try:
        return float(node.findtext(path, ""))
    except ValueError:
        return math.nan


def _integer(node: ET.Element, path: str) -> int | None:
    number = _number(node, path)
    return int(number) if abs(number) < 2**31 else None
