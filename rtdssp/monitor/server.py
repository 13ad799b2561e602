"""The page's routes, all private. The page asks for each picture, so a stalled one costs nothing."""

import asyncio
import itertools
import logging
import math
import os
import socket
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import PurePath
from typing import IO

from aiohttp import web
from aiohttp.http import HttpProcessingError

from rtdssp.errors import UserError
from rtdssp.monitor import access, averages, traces
from rtdssp.monitor.board import Board, Stream
from rtdssp.monitor.encoding import encode
from rtdssp.monitor.messages import News, Order, Outcome, received, send
from rtdssp.service.processor import Command

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_MOST_TRACES = 32
_MOST_COLUMNS = 2000
_MOST_WAITING = 32  # messages; beyond that the pipe fills, and the service drops blocks
_PATIENCE = 10.0


class _Routes:
    def __init__(self, to_service: IO[bytes]) -> None:
        self._board = Board()
        self._to_service = to_service
        self._numbers = itertools.count()
        self._awaited: dict[int, asyncio.Future[str]] = {}
        self._imaging = ThreadPoolExecutor(1)
        self._files = {
            file.name: file.read_bytes() for file in (files("rtdssp.monitor") / "static").iterdir()
        }

    def take(self, message: News | Outcome) -> None:
        if not isinstance(message, Outcome):
            self._board.take(message)
        elif (future := self._awaited.get(message.number)) and not future.done():
            future.set_result(message.refusal)

    async def file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        content_type = _TYPES.get(PurePath(name).suffix, "text/plain")
        return web.Response(body=self._files[name], content_type=content_type, charset="utf-8")

    async def status(self, request: web.Request) -> web.Response:
        return _reply(self._board.summary())

    async def layout(self, request: web.Request) -> web.Response:
        return _reply((stream := self._stream(request)) and stream.layout.description())

    async def traces(self, request: web.Request) -> web.Response:
        if not (stream := self._stream(request)):
            return _reply(None)
        factors = stream.layout.factors
        rows = [
            round(_number(text, 0, len(factors) - 1)) for text in request.query.get("rows", "").split(",")
        ]
        seconds = _number(request.query.get("seconds", ""), 0.01, traces.SECONDS)
        columns = round(_number(request.query.get("columns", ""), 1, _MOST_COLUMNS))
        rows = rows[:_MOST_TRACES]
        values, step = stream.traces.view(rows, seconds, columns)
        values = values * factors[rows, None, None]
        return _reply({"rows": rows, "seconds": seconds, "step": step, "values": values})

    async def analysis(self, request: web.Request) -> web.Response:
        stream = self._stream(request)
        return _reply(stream and self._board.analysis(stream, request.query.get("condition", "")))

    async def average(self, request: web.Request) -> web.Response:
        stream = self._stream(request)
        if not stream or not (average := stream.average(request.query.get("condition", ""))):
            return _reply(None)
        return _reply(averages.waveforms(average, stream.layout))

    async def current(self, request: web.Request) -> web.Response:
        stream = self._stream(request)
        if not stream or not (average := stream.average(request.query.get("condition", ""))):
            return _reply(None)
        sample = round(_number(request.query.get("sample", ""), 0, len(average.times) - 1))
        work = self._imaging.submit(
            averages.current_map, average, stream.layout, self._board.good(stream), sample
        )
        try:
            return _reply(await asyncio.wrap_future(work))
        except UserError as error:
            return _reply({"problem": str(error)})

    async def command(self, request: web.Request) -> web.Response:
        # No form can send JSON, so this also stops a browser that does not name the origin.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="A command is JSON.")
        try:
            body = await request.json()
            action = str(body["action"])
            command = Command(action, str(body["channel"]) if action.startswith("mark-") else "")
        except (ValueError, LookupError, TypeError, RecursionError):
            raise web.HTTPBadRequest(text="A command has an action and, to mark one, a channel.") from None
        number = next(self._numbers)
        self._awaited[number] = outcome = asyncio.get_running_loop().create_future()
        send(self._to_service, Order(number, command))
        self._to_service.flush()
        try:
            return _reply({"refusal": await asyncio.wait_for(outcome, _PATIENCE)})
        except TimeoutError:
            return _reply({"refusal": "the service has not answered. It may still carry this out."})
        finally:
            del self._awaited[number]

    def _stream(self, request: web.Request) -> Stream | None:
        """A page that still has an earlier stream's channels gets nothing."""
        stream = self._board.stream
        return stream if stream and stream.id == request.query.get("stream") else None


def serve(listener: socket.socket, token: str, from_service: IO[bytes], to_service: IO[bytes]) -> None:
    """Serve until the service closes its pipe, as it does however it ends."""
    routes, loop = _Routes(to_service), asyncio.new_event_loop()
    room = threading.Semaphore(_MOST_WAITING)

    def take(message: News | Outcome) -> None:
        room.release()
        routes.take(message)

    def listen() -> None:
        try:
            for message in received(from_service):
                room.acquire()
                loop.call_soon_threadsafe(take, message)
        except Exception:  # noqa: BLE001 (a deaf monitor must end, so that the service starts another)
            traceback.print_exc()
        os._exit(0)

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(access.HEADERS)

    app = web.Application(middlewares=[access.guard(token)], client_max_size=4096)
    app.on_response_prepare.append(add_headers)
    views = (routes.status, routes.layout, routes.traces, routes.analysis, routes.average, routes.current)
    app.add_routes(web.get(f"/api/{view.__name__}", view) for view in views)
    app.add_routes([web.post("/api/command", routes.command)])
    app.add_routes([web.get("/", routes.file), web.get("/{name}", routes.file)])
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    threading.Thread(target=listen, daemon=True).start()
    web.run_app(app, sock=listener, loop=loop, print=None, access_log=None, handle_signals=False)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A client that garbles its request or hangs up is no news for the operator."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))


def _reply(content: object) -> web.Response:
    return web.Response(body=encode(content), content_type="application/octet-stream")


def _number(text: str, least: float, most: float) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not least <= number <= most:
        raise web.HTTPBadRequest(text=f"A number from {least:g} to {most:g} is needed, not {text!r}.")
    return number
