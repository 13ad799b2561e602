"""Writing to a buffer that another program hosts, as a scanner's bridge can."""

import logging
import threading
from dataclasses import replace

import numpy as np

from rtdssp.errors import UserError
from rtdssp.streams.clock import now
from rtdssp.streams.fieldtrip.client import Client
from rtdssp.streams.fieldtrip.events import MISSING
from rtdssp.streams.fieldtrip.protocol import BufferEvent, Header, MalformedError
from rtdssp.streams.fieldtrip.ring import Ring

log = logging.getLogger(__name__)

_PIECE = 2**20  # bytes of samples in one request
_RETRY = 0.2
_LINGER = 2.0


def connect(host: str, port: int) -> Client:
    """Return a connection to a buffer that has shown that it is one, or raise ``UserError``."""
    client = None
    try:
        client = Client(host, port)
        client.wait(0, 0, 0)
    except (OSError, UnicodeError, MalformedError) as error:
        if client:
            client.close()
        raise UserError(
            f"no buffer answers at {host}:{port} ({getattr(error, 'strerror', None) or error}). "
            f"Start it first, or have rtdssp host one with ft://{port}."
        ) from None
    return client


class Writer:
    """Stands in for a ``Server``. A thread copies the ring, so a slow or absent buffer delays nothing."""

    has_reader = True  # a buffer does not tell

    def __init__(self, host: str, port: int) -> None:
        self._host, self._port = host, port
        self._client: Client | None = connect(host, port)
        self._changed = threading.Condition(threading.Lock())
        self._ring: Ring | None = None
        self._stop_at = float("inf")
        self._complaint = ""
        self._thread = threading.Thread(target=self._work, name="buffer writer", daemon=True)
        self._thread.start()

    def begin(self, header: Header) -> Ring:
        """Start a new run, which replaces whatever the buffer holds."""
        ring = Ring(header, self._changed)
        with self._changed:
            self._ring = ring
            self._changed.notify_all()
        return ring

    def close(self) -> None:
        with self._changed:
            self._stop_at = now() + _LINGER
            self._changed.notify_all()
        self._thread.join()

    def _work(self) -> None:
        run: _Run | None = None
        while now() < self._stop_at:
            with self._changed:
                # The last of one run is sent before the next begins, unless the buffer is away.
                if self._ring and (run is None or run.ring is not self._ring):
                    run = run if run and run.is_behind and self._client else _Run(self._ring)
                if run is None or not run.is_behind:
                    if self._stop_at < float("inf"):
                        break
                    self._changed.wait()
                    continue
            self._attempt(run)
        if run and run.is_behind:
            log.warning("the last samples have not reached the buffer at %s:%d", self._host, self._port)
        if self._client:
            self._client.close()

    def _attempt(self, run: "_Run") -> None:
        topic = f"buffer {self._host}:{self._port}"
        try:
            if self._client is None:
                self._client = Client(self._host, self._port)
                run.resume(self._client)
            run.send(self._client)
        except (OSError, MalformedError) as error:
            if self._client:
                self._client.close()
            self._client, cause = None, getattr(error, "strerror", None) or str(error)
            if cause != self._complaint:
                self._complaint = cause
                log.warning("NOT WRITING to the %s: %s. Trying again", topic, cause, extra={"topic": topic})
            threading.Event().wait(_RETRY)
        else:
            if self._complaint:
                self._complaint = ""
                log.info("writing to the %s again", topic, extra={"resolves": topic})


class _Run:
    """How much of one ring the buffer has."""

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self._next_sample = self._next_event = 0
        self._n_written: int | None = None  # the buffer's own count, once it has our header
        self._n_in_flight = 0  # samples whose request has had no answer
        self._first = 0  # since this sample, the buffer has each one

    @property
    def is_behind(self) -> bool:
        return self._n_written is None or (self._next_sample, self._next_event) != self.ring.counts

    def resume(self, client: Client) -> None:
        """Go on where the buffer is, or begin anew if it has been restarted."""
        if self._n_written is None:
            return
        found, ours = client.header(), self.ring.header
        if found and found != replace(ours, sfreq=float(np.float32(ours.sfreq))):
            raise ConnectionError("another program has put its own header there")
        if found and found.n_samples in (self._n_written, self._n_written + self._n_in_flight):
            self._next_sample += found.n_samples - self._n_written
            self._n_written = found.n_samples
        else:
            self._n_written = None

    def send(self, client: Client) -> None:
        header = self.ring.header
        if self._n_written is None:
            client.put_header(header)
            self._n_written, self._first = 0, self._next_sample
        if (oldest := self.ring.oldest) > self._next_sample:
            start = (oldest + header.n_samples) // 2  # the oldest would be overwritten again at once
            client.put_events([BufferEvent(MISSING, start - self._next_sample, self._n_written)])
            log.warning("%d samples are missing in the buffer that is written to", start - self._next_sample)
            self._next_sample = self._first = start
        start = self._next_sample
        stop = min(header.n_samples, start + max(1, _PIECE // (header.n_channels * header.dtype.itemsize)))
        held = self.ring.events_from(self._next_event)
        events = [event for number, event in held if number < header.n_events]
        # A gap's event goes before its samples, so that no reader passes over it. Others follow theirs.
        n_gaps = max(
            (k + 1 for k, e in enumerate(events) if e.type == MISSING and e.sample < stop), default=0
        )
        self._put_events(client, self._n_written - start, held[:n_gaps])
        if (content := self.ring.samples(start, stop)) is not None:
            self._n_in_flight = stop - start
            client.put_samples(header, content)
            self._next_sample, self._n_written, self._n_in_flight = stop, self._n_written + stop - start, 0
        if self._next_sample == header.n_samples:
            self._put_events(client, self._n_written - self._next_sample, held[n_gaps : len(events)])
            self._next_event = header.n_events

    def _put_events(self, client: Client, shift: int, held: list[tuple[int, BufferEvent]]) -> None:
        if events := [replace(e, sample=e.sample + shift) for _, e in held if e.sample >= self._first]:
            client.put_events(events)
        self._next_event = held[-1][0] + 1 if held else self._next_event
