import re
from base64 import b64decode
from html import unescape
from xml.etree import ElementTree as ET

import pytest

from rtdssp.service.history import Kind
from rtdssp.streams import spans


class Page:
    """A report's words, its headline tiles, and the texts in each figure."""

    def __init__(self, path):
        self.html = path.read_text(encoding="utf-8")
        assert "could not be drawn" not in self.html
        body = re.sub(r"<[^>]*>", " ", self.html.partition("<body>")[2])
        self.text = " ".join(unescape(body).split())
        opening = re.search(r'id="opening".*?>(.*?)</section>', self.html)
        self.opening = " ".join(unescape(re.sub(r"<[^>]*>", "", opening[1])).split())
        tiles = re.findall(r"<dt>(.*?)</dt><dd>(.*?)</dd><dd>(.*?)</dd>", self.html)
        self.tiles = {
            label: " ".join(unescape(f"{value} {detail}").split()) for label, value, detail in tiles
        }
        images = re.findall(r'<img alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)"', self.html)
        self.figures = {alt: set(ET.fromstring(b64decode(svg)).itertext()) for alt, svg in images}


@pytest.fixture(scope="session")
def read_page():
    return Page


@pytest.fixture(scope="session")
def feed():
    """Gives a summary and its history a block, as a service would."""

    def add(summary, raw, cleaned, state):
        history, start = summary.history, summary.history.n_times
        history.take_in(raw)
        history.set(Kind.SPAN, spans.BYPASS, state.bypassed, back=len(raw))
        history.follow(state)
        summary.add(start, raw, cleaned, state)

    return add
