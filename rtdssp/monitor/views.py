"""The routes that give the page its pictures. Whatever takes long is done beside the server's thread."""

import asyncio
import json
import math
import struct
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
from aiohttp import web

from rtdssp.errors import UserError
from rtdssp.monitor import averages, history
from rtdssp.monitor.board import Board, Stream
from rtdssp.monitor.display_filter import Corners
from rtdssp.monitor.history import Past
from rtdssp.monitor.traces import Choice

_MOST_TRACES = 32
_MOST_COLUMNS = 2000
_MOST_MARKERS = 300  # of ours, and of the source's
_LAST_SAMPLE = 2**53  # what the page can count to
_LONGEST_REACH = 0.5  # seconds


class Views:
    def __init__(self, board: Board) -> None:
        self._board = board
        self._tracing, self._imaging = ThreadPoolExecutor(1), ThreadPoolExecutor(1)

    def routes(self) -> list[web.RouteDef]:
        views = (self.status, self.warnings, self.layout, self.columns, self.field, self.traces)
        return [web.get(f"/api/{v.__name__}", v) for v in (*views, self.analysis, self.average, self.current)]

    async def status(self, request: web.Request) -> web.Response:
        if stream := self._stream(request):
            _past(request, stream)  # a paused page keeps its past by asking for it
        return reply(self._board.summary(request.query.get("condition", "")))

    async def warnings(self, request: web.Request) -> web.Response:
        return reply([asdict(warning) for warning in reversed(self._board.warnings)])

    async def layout(self, request: web.Request) -> web.Response:
        stream = self._stream(request)
        return reply(stream and await _beside(self._tracing, stream.layout.description))

    async def columns(self, request: web.Request) -> web.Response:
        """Give ``count`` columns that end at ``stop``, or now. The page has those before ``first``."""
        if not (stream := self._stream(request)):
            return reply(None)
        past, sfreq = _past(request, stream), stream.layout.info.sfreq
        count = round(_number(request, "count", 1, _MOST_COLUMNS))
        width = _number(request, "width", 1, max(history.SECONDS * sfreq / count, 1))
        latest = math.floor(past.stop / width)
        stop = min(round(_number(request, "stop", 0, _LAST_SAMPLE, latest)), latest)
        first = min(max(round(_number(request, "first", 0, _LAST_SAMPLE, stop - count)), stop - count), stop)
        choice = _choice(request, _rows(request.query.get("rows", ""), len(stream.layout.rows)))
        values = await _beside(self._tracing, stream.traces.columns, past, choice, width, first, stop)
        shown = math.floor((stop - count) * width), math.floor(stop * width)
        return reply(
            {
                "stop": stop,
                "values": values,
                "oldest": past.start,
                "averaged": past.n_averaged(math.floor(first * width), shown[1]),
                "markers": _markers(past, *shown),
            }
        )

    async def field(self, request: web.Request) -> web.Response:
        if not (stream := self._stream(request)):
            return reply(None)
        layout, past = stream.layout, _past(request, stream)
        good = self._board.good(stream)[layout.main]
        sample = round(_number(request, "sample", 0, _LAST_SAMPLE))
        reach = round(min(_number(request, "reach", 0, _LAST_SAMPLE, 0), _LONGEST_REACH * layout.info.sfreq))
        values = np.full((2, len(good)), np.nan)
        if good.any():
            choice = _choice(request, layout.main[good].tolist())
            found = await _beside(self._tracing, stream.traces.field, past, choice, sample, reach)
            sample, values[:, good] = found
        return reply({"sample": sample, "values": values})

    async def traces(self, request: web.Request) -> web.Response:
        """Give a few whole traces, unfiltered."""
        if not (stream := self._stream(request)):
            return reply(None)
        rows = _rows(request.query.get("rows", ""), len(stream.layout.factors), _MOST_TRACES)
        seconds = _number(request, "seconds", 0.01, history.SECONDS)
        columns = round(_number(request, "columns", 1, _MOST_COLUMNS))
        past = stream.history.past()
        values, step = await _beside(self._tracing, stream.traces.latest, past, rows, seconds, columns)
        return reply({"rows": rows, "seconds": seconds, "step": step, "values": values})

    async def analysis(self, request: web.Request) -> web.Response:
        stream = self._stream(request)
        return reply(stream and self._board.analysis(stream, request.query.get("condition", "")))

    async def average(self, request: web.Request) -> web.Response:
        stream = self._stream(request)
        if not stream or not (average := stream.average(request.query.get("condition", ""))):
            return reply(None)
        return reply(averages.waveforms(average, stream.layout, self._board.good(stream)))

    async def current(self, request: web.Request) -> web.Response:
        stream = self._stream(request)
        if not stream or not (average := stream.average(request.query.get("condition", ""))):
            return reply(None)
        sample = round(_number(request, "sample", 0, len(average.times) - 1))
        layout, good = stream.layout, self._board.good(stream)
        try:
            return reply(await _beside(self._imaging, averages.current_map, average, layout, good, sample))
        except UserError as error:
            return reply({"problem": str(error)})

    def _stream(self, request: web.Request) -> Stream | None:
        """A page that still has an earlier stream's channels gets nothing."""
        stream = self._board.stream
        return stream if stream and stream.id == request.query.get("stream") else None


def reply(content: object) -> web.Response:
    return web.Response(body=_encode(content), content_type="application/octet-stream")


def _beside(worker: ThreadPoolExecutor, work: Callable, *arguments: object) -> asyncio.Future:
    return asyncio.wrap_future(worker.submit(work, *arguments))


def _past(request: web.Request, stream: Stream) -> Past:
    if "held" in request.query:
        return stream.held(round(_number(request, "held", 0, _LAST_SAMPLE)))
    return stream.history.past()


def _markers(past: Past, start: int, stop: int) -> list[tuple[float, str]]:
    """A flood of stimuli does not hide a note."""
    inside = [marker for marker in past.markers if start <= marker[0] <= stop]
    ours = [marker for marker in inside if "rtdssp/" in marker[1]]
    return ours[-_MOST_MARKERS:] + [m for m in inside if "rtdssp/" not in m[1]][-_MOST_MARKERS:]


def _choice(request: web.Request, rows: list[int]) -> Choice:
    corners = Corners(*(_number(request, name, 0.01, 1e6, 0) for name in ("highpass", "lowpass", "notch")))
    return Choice(tuple(rows), "removed" if request.query.get("left") == "removed" else "raw", corners)


def _rows(text: str, n_rows: int, most: int = 0) -> list[int]:
    """Read "0,5-9", and keep the first ``most``, or as many as there are rows."""
    rows: list[int] = []
    for part in text.split(","):
        ends = [round(_checked(end, 0, n_rows - 1)) for end in part.split("-", 1)]
        rows += range(min(ends), max(ends) + 1)
        del rows[most or n_rows :]
    return rows


def _number(
    request: web.Request, name: str, least: float, most: float, default: float | None = None
) -> float:
    if default is not None and name not in request.query:
        return default
    return _checked(request.query.get(name, ""), least, most)


def _checked(text: str, least: float, most: float) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not least <= number <= most:
        raise web.HTTPBadRequest(text=f"A number from {least:g} to {most:g} is needed, not {text!r}.")
    return number


def _encode(reply: object) -> bytes:
    """Give ``static/api.js`` a JSON text's length, the text, and the float32 arrays to which it refers."""
    arrays: list[bytes] = []

    def refer(array: np.ndarray) -> dict[str, object]:
        start = sum(map(len, arrays))
        with np.errstate(over="ignore"):
            arrays.append(array.astype("<f4").tobytes())
        return {"float32": start, "shape": array.shape}

    # JSON has no NaN. Going through a second time turns it into null.
    text = json.dumps(json.loads(json.dumps(reply, default=refer), parse_constant=lambda _: None)).encode()
    text += b" " * (-len(text) % 4)
    return b"".join([struct.pack("<I", len(text)), text, *arrays])
