"""The manual's pages, and a reader who types their examples."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
import threading
import uuid
from collections import defaultdict
from contextlib import ExitStack, closing
from pathlib import Path

from rtdssp.cli import run
from rtdssp.cli.options import given
from rtdssp.recordings.playback import replay
from rtdssp.service.settings.config import read_config
from rtdssp.service.settings.fields import RunSettings
from rtdssp.streams.address import parse_address
from rtdssp.streams.endpoints import open_sink
from support.commands import RELAXED, invoke, rtdssp
from support.streams import Receiver, free_port, wait_for

ROOT = Path(__file__).parents[2]
PAGES = {
    path.name: path.read_text("utf-8")
    for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md")))
}
#: Commands that install something, or belong to a scanner. `.ci/run` does the README's installations.
NOT_TYPED = ("python3 -m venv", "source ", "pip ", "conda ", "export ", "sudo ", "ctf2ft_v3 ", "neuromag2ft ")
_SECONDS = 2  # of each simulation, and of each live recording
_SPEED = 4.0  # of each replay


def blocks(page, *languages):
    """Return the language and the text of a page's fenced blocks."""
    found = re.findall(r"^( *)```(\w*)\n(.*?)^\1```", PAGES[page], re.DOTALL | re.MULTILINE)
    return [(kind, textwrap.dedent(text)) for _, kind, text in found if not languages or kind in languages]


class Reader(ExitStack):
    """Types into the working folder. A live command goes on, as in a terminal of its own, until ``stop``.

    Stream names and ports become the test's own, hosts become loopback, simulations default to short,
    replays are faster and endless, and the latency budget is lifted.
    A stream that no example publishes is played from ``recording``.
    """

    def __init__(self, recording):
        super().__init__()
        self.names = {}  # of the Python examples
        self._recording, self._tag, self._ports = recording, uuid.uuid4().hex, defaultdict(free_port)
        self._published, self._running, self._promised = set(), [], []

    def local(self, text):
        text = re.sub(r'(lsl://|name="|StreamInfo\(")(MEG|MSG|OPM)', rf"\g<0>{self._tag}", text)
        text = re.sub(r"(\*|scanner|localhost):(?=\d)", "127.0.0.1:", text)
        return re.sub(r"\b(1972|1973|5555|8765|9464)\b", lambda port: str(self._ports[port[0]]), text)

    def type(self, language, text):
        if language == "python":
            exec(self.local(text), self.names)
            return
        for line in self.local(text).replace("\\\n", " ").splitlines():
            if line.startswith("rtdssp "):
                self._rtdssp(shlex.split(line, comments=True)[1:])
            elif not line.startswith((*NOT_TYPED, "python tools/")):  # benchmarks take minutes
                path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
                subprocess.run(line, shell=True, check=True, env=os.environ | {"PATH": path})

    def _rtdssp(self, words):
        words = [str(path) for word in words for path in (Path().glob(word) if "/*." in word else [word])]
        command = words[0]
        if command == "clean":
            self.stop()
        if command in ("run", "check"):
            settings = self._settings(words[1:])
            self.play(str(settings.source))
        if command == "run":
            self._run(words, settings)
        elif command == "replay":
            self._published.add(str(parse_address(words[words.index("--out") + 1])))
            self._start([*words, "--speed", str(_SPEED), "--loop"], "waiting for a subscriber")
        else:
            invoke(*words, *["--seconds", _SECONDS] * (command == "simulate" and "--seconds" not in words))
        self._promised += [word for word in words if word.endswith((".fif", ".xdf", ".html"))]

    def _settings(self, words):
        flags = run.command.make_context("run", list(words)).params
        config = flags.pop("config")
        return RunSettings.parse((read_config(config) if config else {}) | given(flags))

    def play(self, address):
        if address not in self._published:
            self._published.add(address)
            sink, stop = self.enter_context(closing(open_sink(parse_address(address)))), threading.Event()
            thread = threading.Thread(target=replay, args=(self._recording, [sink], stop, _SPEED, True))
            thread.start()
            self.callback(thread.join)
            self.callback(stop.set)

    def _start(self, words, ready):
        self._running.append(process := self.enter_context(rtdssp(*words)))
        process.expect(ready)

    def _run(self, words, settings):
        """Return when cleaned samples have reached the first output."""
        self._start([*words, *RELAXED], "ready; waiting")
        self._published |= set(map(str, settings.out))
        if (out := settings.out[0]).kind == "file":
            n_bytes = _SECONDS * self._recording.info.sfreq * len(self._recording.info.channels) * 8
            wait_for(lambda: Path(out.target).exists() and Path(out.target).stat().st_size > n_bytes)
        else:
            with Receiver(str(out)) as receiver:
                receiver.samples(wait_for(lambda: receiver.infos)[0].sfreq)

    def stop(self):
        """Press Ctrl-C in every terminal, and look for each file that an example has named."""
        while self._running:
            log = self._running.pop().interrupt()
            assert "error" not in log, log
        assert [name for name in self._promised if not any(Path().glob(name.replace("{time}", "*")))] == []
