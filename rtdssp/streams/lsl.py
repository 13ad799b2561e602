"""Lab Streaming Layer, in and out. Importing this module needs liblsl."""

import hashlib
import logging
import socket
import sys
import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from xml.etree import ElementTree as ET

import numpy as np

from rtdssp.errors import UserError
from rtdssp.streams import applied, description, liblsl
from rtdssp.streams.clock import ClockMap, now
from rtdssp.streams.limits import MAX_CHANNELS, check_lsl_shape
from rtdssp.streams.model import Block, End, Event, Marker, Sink, StreamInfo
from rtdssp.streams.xml import parse_xml

try:
    import pylsl
    from pylsl.util import LostError
    from pylsl.util import TimeoutError as LslTimeoutError

    from rtdssp.streams.lsl_hint import NameHint
    from rtdssp.streams.lsl_teardown import drop_subscribers
except liblsl.LOAD_ERRORS:
    raise liblsl.missing() from None

log = logging.getLogger(__name__)

_BUFFER = 4  # seconds; liblsl's default of 360 is gigabytes at 40 kHz
_POLL = 0.05
_HAS_INT64 = sys.platform != "win32" and sys.maxsize > 2**32  # elsewhere pylsl refuses it
_PATIENCE = 2.0  # for any one answer from the sender
_LINGER = 0.5  # destroying an outlet discards what it has not sent, and inlets discard what is unread


def resolve(name: str, timeout: float) -> list[pylsl.StreamInfo]:
    """Return the streams called ``name`` as soon as one answers."""
    # XPath has no escapes: an apostrophe can only stand in a literal of its own.
    parts = ', "\'", '.join(f"'{part}'" for part in name.split("'"))
    return [
        found
        for found in pylsl.resolve_bypred(f"name=concat({parts}, '')", 1, timeout)
        if found.name() == name
    ]


def connect(found: pylsl.StreamInfo) -> tuple[pylsl.StreamInlet, ET.Element]:
    """Return an inlet that has not subscribed yet, and the stream's full description."""
    check_lsl_shape(found.name(), found.channel_count(), found.nominal_srate())
    _check_format(found)
    # liblsl's own recovery would splice in a stream with other labels or another rate.
    inlet = pylsl.StreamInlet(found, max_buflen=_BUFFER, recover=False, as_numpy=True)
    return inlet, parse_xml(inlet.info(_PATIENCE).as_xml())


def _check_format(found: pylsl.StreamInfo) -> None:
    if found.channel_format() == pylsl.cf_int64 and not _HAS_INT64:
        raise UserError(
            f'stream "{found.name()}" holds 64-bit integers, which pylsl cannot read on this system. '
            "Have it sent as int32 or double64."
        )


class _SenderClock(ClockMap):
    """Follows liblsl's estimate of the sender's clock. Timestamps from this host stay bit-exact."""

    def __init__(self, inlet: pylsl.StreamInlet, found: pylsl.StreamInfo) -> None:
        super().__init__()
        self._inlet = inlet
        self._local = found.hostname() == socket.gethostname()
        # The first estimate takes 0.7 s: not worth the wait where it will almost surely be zero.
        if not self.refresh(0.0 if self._local else _PATIENCE) and not self._local:
            log.warning(
                "%s does not answer clock queries (is UDP blocked?), so its timestamps are not corrected",
                found.hostname(),
            )
        self.offset = self.target

    def refresh(self, timeout: float = 0.0) -> bool:
        try:
            offset = self._inlet.time_correction(timeout)
        except LslTimeoutError:
            return False
        self.target = 0.0 if self._local and abs(offset) < 0.02 else offset
        return True


class LslMarkers:
    """A subscription to a marker stream. Several channels are joined with commas."""

    def __init__(self, found: pylsl.StreamInfo) -> None:
        self._name = found.name()
        if found.nominal_srate() or found.channel_count() > MAX_CHANNELS:
            raise UserError(f'stream "{self._name}" is not a marker stream: those have a rate of 0.')
        _check_format(found)
        self._inlet = pylsl.StreamInlet(found, max_buflen=100, recover=False, as_numpy=True)
        self._inlet.info(_PATIENCE)
        self._clock = _SenderClock(self._inlet, found)
        self._inlet.open_stream(_PATIENCE)
        self.lost = False

    def pull(self, timeout: float = 0.0) -> tuple[Marker, ...]:
        """Return the markers that have arrived, waiting up to ``timeout`` seconds for the first."""
        markers: list[Marker] = []
        try:
            while self._inlet.samples_available() or (timeout and not markers):
                values, stamp = self._inlet.pull_sample(timeout)
                if values is None:
                    break
                self._clock.refresh()
                words = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
                markers.append(Marker(stamp + self._clock.target, ",".join(words)))
        except LostError:
            self.lost = True
        return tuple(markers)


class LslSource:
    """The LSL stream called ``name``, with the marker stream that its ``desc/markers`` names."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._has_connected = False
        self.n_malformed = 0

    def events(self) -> Generator[Event | None, None, None]:
        shunned, until, hint = "", 0.0, NameHint(self._name)
        while True:
            answers = resolve(self._name, 0.6)
            candidates = [found for found in answers if found.uid() != shunned or now() > until]
            if not candidates:
                if answers:
                    time.sleep(_POLL * 2)  # it answers at once, so resolving would spin
                hint.missed()
                yield None
                continue
            hint.close()
            found = candidates[0]
            if len(candidates) > 1:
                log.warning(
                    'several streams are called "%s"; taking that of %s', self._name, found.hostname()
                )
            try:
                yield from self._follow(found)
            except (LostError, LslTimeoutError):
                shunned, until = found.uid(), now() + _LINGER  # an outlet still answers while it closes
                yield End("the connection was lost")
            except UserError as error:
                if not self._has_connected:
                    raise
                log.error("%s", error)
                shunned, until = found.uid(), np.inf

    def _follow(self, found: pylsl.StreamInfo) -> Generator[Event | None, None, None]:
        inlet, root = connect(found)
        info = description.read_info(root)
        clock = _SenderClock(inlet, found)
        self._has_connected = True
        if not (doubtful := description.has_doubtful_projectors(root, info)):
            yield info
        marker_inlet = self._subscribe_markers(root.findtext("desc/markers", "").strip())
        inlet.open_stream(_PATIENCE)
        events = self._pull(found, inlet, marker_inlet, info, clock)
        yield from applied.described_by_samples(info, events) if doubtful else events

    def _pull(
        self,
        found: pylsl.StreamInfo,
        inlet: pylsl.StreamInlet,
        marker_inlet: LslMarkers | None,
        info: StreamInfo,
        clock: _SenderClock,
    ) -> Iterator[Event | None]:
        # The first sample is waited for, and whatever came with it is then taken at once.
        capacity = int(np.clip(info.sfreq / 4, 256, 2**21 // len(info.channels)))
        buffer = np.empty((capacity, len(info.channels)), info.dtype)
        heard = corrected = now()
        while True:
            samples, times = inlet.pull_chunk(_POLL, capacity, buffer, min_samples=1)
            markers = marker_inlet.pull() if marker_inlet else ()
            if len(times) and not np.isfinite(times).all():
                self.n_malformed += 1
            elif len(times) or markers:
                heard = now()
                yield Block(samples.copy().T, clock.apply(times, info.sfreq), markers)
                if heard - corrected > 1.0:
                    corrected = heard
                    clock.refresh()
                continue
            yield None
            if now() - heard > _PATIENCE:
                # A host that loses power never closes its connection: look for a successor.
                heard = now()
                uids = {other.uid() for other in resolve(self._name, 0.3)}
                if uids and found.uid() not in uids and not inlet.samples_available():
                    yield End("another sender has taken its name")
                    return

    def _subscribe_markers(self, name: str) -> LslMarkers | None:
        if not name:
            return None
        with suppress(LostError, LslTimeoutError, UserError):
            for found in resolve(name, _PATIENCE) if name.isprintable() else ():
                return LslMarkers(found)
        log.warning('the marker stream "%s" does not answer; going on without it', name)
        return None


class LslSink(Sink):
    """Publishes samples as ``name`` and markers as ``name-markers``."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._outlet: pylsl.StreamOutlet | None = None
        self._markers: pylsl.StreamOutlet | None = None
        self._pushed = -np.inf

    def open(self, info: StreamInfo) -> None:
        self.close()
        if info.dtype == "int64" and not _HAS_INT64:
            info = replace(info, dtype="float64")  # exact up to 2**53, and pylsl casts what it is given
        marker_name = f"{self._name}-markers"
        # Inlets that recover match on the source id and not on rate or labels, so the id is the same
        # only for a stream that may continue this one. One with other bad channels may.
        channels = tuple(replace(channel, bad=False) for channel in info.channels)
        identity = repr(
            (socket.gethostname(), self._name, info.sfreq, info.dtype, channels, *info.conditions)
        )
        source_id = f"rtdssp-{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        data = pylsl.StreamInfo(
            self._name,
            "MEG",
            len(info.channels),
            info.sfreq,
            description.channel_format(info.dtype),
            source_id,
        )
        _copy(description.describe(info, marker_name), data.desc())
        markers = pylsl.StreamInfo(marker_name, "Markers", 1, 0.0, "string", f"{source_id}-markers")
        try:
            self._markers = pylsl.StreamOutlet(markers, max_buffered=100)
            self._outlet = pylsl.StreamOutlet(data, max_buffered=_BUFFER)
        except RuntimeError:
            raise UserError(
                f"cannot publish lsl://{self._name}: LSL found no free port. "
                "Close other streams, or widen PortRange in lsl_api.cfg."
            ) from None

    def write(self, block: Block) -> None:
        assert self._outlet is not None and self._markers is not None
        for marker in block.markers:
            self._markers.push_sample([marker.text], _literal(marker.time))
        if len(block):
            times = block.times.tolist()
            if block.times.min() <= 0:
                times = [_literal(stamp) for stamp in times]
            self._outlet.push_chunk(block.data.T, times)
        self._pushed = now()

    def has_subscriber(self) -> bool:
        return self._outlet is not None and self._outlet.have_consumers()

    def close(self) -> None:
        if self._outlet is not None and self._outlet.have_consumers():
            time.sleep(max(0.0, self._pushed + _LINGER - now()))
            drop_subscribers(self._outlet)
        self._outlet = self._markers = None


def _literal(stamp: float) -> float:
    """Keep liblsl from reading a timestamp of 0 as "now" and one of -1 as "deduce"."""
    return stamp + 1e-12 if stamp in (0.0, -1.0) else stamp


def _copy(source: ET.Element, target: pylsl.info.XMLElement) -> None:
    for child in source:
        if len(child):
            _copy(child, target.append_child(child.tag))
        else:
            target.append_child_value(child.tag, child.text or "")
