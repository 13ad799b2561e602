"""The spinal scene through the commands, as the guide gives them."""

import re
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import mne
import numpy as np
import pytest
from support.commands import RELAXED, invoke, refusal, rtdssp
from support.stimulation import stimulation
from support.streams import Sender, free_port, new_address, wait_for

from rtdssp.simulate.msg import msg_average

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_demo_cleans_the_average_and_reports_it_against_the_truth():
    with rtdssp("demo", "--scene", "msg-stim", "--seconds", 2, "--no-monitor") as demo:
        output = demo.finish()
    assert "http://" not in output
    before, after = map(
        float, re.search(r"([\d.]+) times the response before .*, ([\d.]+) after", output).groups()
    )
    assert before > 10 and after < 3
    assert 70 < float(re.search(r"signal kept +([\d.]+) %", output)[1]) < 130


def test_a_simulated_recording_is_cleaned_and_its_average_is_not_overwritten(tmp_path):
    source, path = tmp_path / "msg.fif", tmp_path / "msg-ave.fif"
    assert '--events "STI 014"' in invoke("simulate", "msg-stim", source, "--seconds", 1).output
    flags = ("--events", "STI 014", "--save-average", path)
    invoke("clean", source, tmp_path / "a.fif", *flags)
    assert "msg-ave.fif exists" in refusal("clean", source, tmp_path / "b.fif", *flags)
    cleaned, raw = (evoked.data[:, :800] for evoked in mne.read_evokeds(path, verbose="error"))
    response = msg_average().signal
    assert np.linalg.norm(cleaned - response) < 0.3 * np.linalg.norm(raw - response)
    assert 0.7 < np.vdot(cleaned, response) / np.vdot(response, response) < 1.3


def metrics(port):
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", "/metrics")
        return connection.getresponse().read().decode()


def test_the_shipped_settings_run_and_save_the_average_on_ctrl_c(tmp_path):
    spine, source, port = stimulation(), new_address("zmq"), free_port()
    addresses = ("--in", source, "--out", new_address("zmq"), "--out-average", new_address("zmq"))
    ports = ("--monitor", free_port(), "--metrics", port)
    with (
        rtdssp("run", ROOT / "services/live-msg.toml", *addresses, *ports, *RELAXED, cwd=tmp_path) as service,
        Sender(source, spine.info) as sender,
    ):
        service.expect("ready; waiting for")
        sender.send(*spine.blocks())
        wait_for(lambda: 'rtdssp_trials_accepted{condition="1"} 12.0' in metrics(port))
        service.interrupt()
    (path,) = tmp_path.glob("msg-20*-ave.fif")
    spine.assert_cleaned(mne.read_evokeds(path, "1", verbose="error").data)
