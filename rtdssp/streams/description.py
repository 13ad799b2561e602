"""Stream descriptions as XML in mne-lsl's layout, which LSL streams and XDF files share."""

import logging
import math
import re
from xml.etree import ElementTree as ET

from rtdssp.errors import UserError
from rtdssp.streams.limits import MAX_HEADER_BYTES, MAX_NESTING, check_shape
from rtdssp.streams.model import DTYPES, Channel, StreamInfo

log = logging.getLogger(__name__)

_VERSION = 1  # of the <rtdssp> element
_LOC = ("R0x", "R0y", "R0z", "Exx", "Exy", "Exz", "Eyx", "Eyy", "Eyz", "Ezx", "Ezy", "Ezz")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_CONTROL_REFERENCE = re.compile(r"&#0*(?:[0-8]|1[124-9]|2[0-9]|3[01]);")  # liblsl writes these


def channel_format(dtype: str) -> str:
    """Return LSL's and XDF's name for a NumPy dtype."""
    return "double64" if dtype == "float64" else dtype


def add(parent: ET.Element, tag: str, value: object) -> None:
    """Append ``<tag>value</tag>``, replacing the characters that XML cannot hold."""
    ET.SubElement(parent, tag).text = _NOT_XML.sub("\ufffd", str(value))


def describe(info: StreamInfo, markers: str, history: str = "") -> ET.Element:
    """Return the ``<desc>`` of a stream whose markers are in the stream named ``markers``."""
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
    ours = ET.SubElement(desc, "rtdssp")
    add(ours, "version", _VERSION)
    if info.waits:
        add(ours, "waits", "true")
    if history:
        add(ours, "settings", history)
    return desc


def parse_xml(text: str) -> ET.Element:
    """Parse a stream's ``<info>``, within the limits on size and nesting."""
    if len(text) > MAX_HEADER_BYTES:
        raise UserError(f"a stream's description is over the limit of {MAX_HEADER_BYTES >> 20} MiB.")
    if "<!DOCTYPE" in text:
        raise UserError("a stream's description has a DOCTYPE, which LSL and XDF do not use.")
    try:
        root = ET.fromstring(_CONTROL_REFERENCE.sub("\ufffd", _NOT_XML.sub("\ufffd", text)))
    except ET.ParseError as error:
        raise UserError(f"a stream's description is not valid XML ({error}).") from None
    level = [root]
    for _ in range(MAX_NESTING):
        level = [child for node in level for child in node]
    if level:
        raise UserError(f"a stream's description is nested over the limit of {MAX_NESTING} levels.")
    return root


def read_info(root: ET.Element) -> StreamInfo:
    """Return what a stream's ``<info>`` says. Channels without labels are named ``ch1``, ``ch2``, ..."""
    name = root.findtext("name", "")
    n_channels, sfreq = _integer(root, "channel_count") or 0, _number(root, "nominal_srate")
    check_shape(name, n_channels, sfreq)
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
    return StreamInfo(
        name,
        sfreq,
        tuple(_read_channel(node, index) for index, node in enumerate(nodes)),
        dtype,
        waits=root.findtext("desc/rtdssp/waits") == "true",
        history=root.findtext("desc/rtdssp/settings", ""),
    )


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
