"""Only lsl:// needs liblsl, which pylsl's wheels for older Linux systems lack."""

import os

import pytest
from support.commands import fresh_rtdssp
from support.service import sample
from support.streams import Receiver, new_address

from rtdssp.recordings.playback import copy
from rtdssp.recordings.readers.memory import MemoryRecording
from rtdssp.recordings.sinks import whole_file


@pytest.fixture
def start(tmp_path):
    with whole_file(tmp_path / "in.xdf") as sink:
        copy(MemoryRecording(sample().info, sample().data), sink)
    (tmp_path / "liblsl.so").write_text("no library")
    environment = os.environ | {"PYLSL_LIB": str(tmp_path / "liblsl.so")}
    return lambda *arguments: fresh_rtdssp(*arguments, cwd=tmp_path, env=environment)


@pytest.mark.slow
def test_files_and_zeromq_work(start):
    with start("clean", "in.xdf", "clean.xdf") as process:
        process.finish()
    address = new_address("zmq")
    with (
        Receiver(address) as receiver,
        start("replay", "clean.xdf", "--out", address, "--speed", 10) as process,
    ):
        process.finish()
        sample().assert_cleaned(receiver.samples(sample().data.shape[1]).data)


@pytest.mark.parametrize(
    "command",
    [
        "streams",
        pytest.param("replay in.xdf --out lsl://a", marks=pytest.mark.slow),
        pytest.param("run --in lsl://a --out a.xdf", marks=pytest.mark.slow),
        pytest.param("run --in tcp://127.0.0.1:1 --events lsl://a --out a.xdf", marks=pytest.mark.slow),
    ],
)
def test_lsl_says_how_to_get_it(start, command):
    with start(*command.split()) as process:
        assert "error: lsl:// needs the library liblsl" in process.finish(status=1)
