"""A real service with its monitor, and hardware that plays a recording round and round."""

import json
import struct
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest
from support.browser import chromium
from support.service import running
from support.streams import PATIENCE, Sender, new_address, wait_for

from rtdssp.monitor.process import Monitor
from rtdssp.streams.model import Block


class Rig:
    def __init__(self, monitor, service, source, out):
        self.monitor, self.service, self.source, self.out = monitor, service, source, out
        self._n_sent, self._crawls = 0, False

    @contextmanager
    def playing(self, info, data, size=50):
        stop = threading.Event()

        def play():
            with Sender(self.source, info) as sender:
                first = self._n_sent
                while True:
                    numbers = self._n_sent + np.arange(1 if self._crawls else size)
                    sender.send(
                        Block(data.take(numbers - first, axis=1, mode="wrap"), 100 + numbers / info.sfreq)
                    )
                    self._n_sent += len(numbers)
                    if stop.wait(0.05):
                        return

        thread = threading.Thread(target=play)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    @contextmanager
    def crawling(self):
        """Play one sample at a time, so that what lasts for seconds of the stream outlasts any wait."""
        self._crawls = True
        try:
            yield
        finally:
            self._crawls = False

    @contextmanager
    def having_sent(self, info, block):
        """Send one block, in parts that the monitor's queue can hold, and stay connected."""
        with Sender(self.source, info) as sender:
            n_sent = 0
            for part in block.split(range(7000, len(block), 7000)):
                sender.send(*part.split(range(500, len(part), 500)))
                n_sent += len(part)
                wait_for(lambda n=n_sent: self.ask("/api/status").get("counts", {}).get("samples_out") == n)
            yield sender

    def request(self, path, body=None, **headers):
        """Return the response, read. Header names are spelled with underscores."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        with closing(HTTPConnection(urlsplit(self.monitor.url).netloc, timeout=PATIENCE)) as connection:
            connection.request("GET" if body is None else "POST", path, body, headers)
            response = connection.getresponse()
            response.body = response.read()
        return response

    def ask(self, path, body=None, **headers):
        """Return the JSON part of a reply."""
        response = self.request(path, body, **headers)
        assert response.status == 200, response.body
        return json.loads(response.body[4 : 4 + struct.unpack_from("<I", response.body)[0]])


@pytest.fixture(scope="session")
def watched():
    @contextmanager
    def start(token="", files=(), **settings):
        source, out = new_address("zmq"), new_address("zmq")
        with Monitor("127.0.0.1", 0, token) as monitor, running(source, out, *files, **settings) as service:
            monitor.watch(service)
            yield Rig(monitor, service, source, out)

    return start


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A small laptop's window. ``page.errors`` holds what the console has shown."""
    with browser.new_context(viewport={"width": 1280, "height": 640}) as context:
        page = context.new_page()
        page.errors = []
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        yield page
