"""The page's server, and the routes of its controls.

The page asks for each picture, so a stalled one costs nothing.
"""

import asyncio
import itertools
import logging
import os
import socket
import threading
import traceback
from importlib.resources import files
from pathlib import PurePath
from typing import IO, Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from rtdssp.monitor import access
from rtdssp.monitor.board import Board
from rtdssp.monitor.messages import Acknowledgement, News, Order, Outcome, received, send
from rtdssp.monitor.views import Views, reply
from rtdssp.service.processor import Command

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_MOST_WAITING = 32  # messages; beyond that the pipe fills, and the service drops blocks
_PATIENCE = 10.0
_LONGEST_REQUEST = 2**18  # bytes; it may list thousands of rows, and name a condition of any length


class _Routes:
    def __init__(self, to_service: IO[bytes]) -> None:
        self.board = Board()
        self._to_service = to_service
        self._numbers = itertools.count()
        self._awaited: dict[int, asyncio.Future[Outcome]] = {}
        self._files = {
            file.name: file.read_bytes() for file in (files("rtdssp.monitor") / "static").iterdir()
        }

    def take(self, message: News | Outcome) -> None:
        if not isinstance(message, Outcome):
            self.board.take(message)
        elif (future := self._awaited.get(message.number)) and not future.done():
            future.set_result(message)

    async def file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound
        content_type = _TYPES.get(PurePath(name).suffix, "text/plain")
        return web.Response(body=self._files[name], content_type=content_type, charset="utf-8")

    async def command(self, request: web.Request) -> web.Response:
        body = await _json(request)
        try:
            action = str(body["action"])
            channel = str(body["channel"]) if action.startswith("mark-") else ""
            text = " ".join(str(body["text"]).split()) if action == "note" else ""
        except (LookupError, TypeError):
            raise web.HTTPBadRequest(
                text="A command has an action and, to mark one, a channel or, for a note, a text."
            ) from None
        return await self._order(Command(action, channel, text))

    async def acknowledge(self, request: web.Request) -> web.Response:
        match await _json(request):
            case {"first": int(first), "last": int(last)}:
                return await self._order(Acknowledgement(first, last))
        raise web.HTTPBadRequest(text="Give the numbers of the first and the last warning.")

    async def _order(self, command: Command | Acknowledgement) -> web.Response:
        number = next(self._numbers)
        self._awaited[number] = outcome = asyncio.get_running_loop().create_future()
        send(self._to_service, Order(number, command))
        self._to_service.flush()
        try:
            answer = await asyncio.wait_for(outcome, _PATIENCE)
            return reply({"refusal": answer.refusal} | ({"done": answer.done} if answer.done else {}))
        except TimeoutError:
            return reply({"refusal": "the service has not answered. It may still carry this out."})
        finally:
            del self._awaited[number]


async def _json(request: web.Request) -> Any:
    # No form can send JSON, so this also stops a browser that does not name the origin.
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="A command is JSON.")
    try:
        return await request.json()
    except (ValueError, LookupError, RecursionError):
        raise web.HTTPBadRequest(text="A command is JSON.") from None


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

    limits = {"max_line_size": _LONGEST_REQUEST}
    app = web.Application(middlewares=[access.guard(token)], client_max_size=4096, handler_args=limits)
    app.on_response_prepare.append(add_headers)
    app.add_routes(Views(routes.board).routes())
    app.add_routes(web.post(f"/api/{act.__name__}", act) for act in (routes.command, routes.acknowledge))
    app.add_routes([web.get("/", routes.file), web.get("/{name}", routes.file)])
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    threading.Thread(target=listen, daemon=True).start()
    web.run_app(app, sock=listener, loop=loop, print=None, access_log=None, handle_signals=False)


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A client that garbles its request or hangs up is no news for the operator."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError | ConnectionError))
