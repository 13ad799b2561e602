"""Recordings of three vendors through ``replay`` and ``run``, as a lab rehearses without its scanner."""

import json
import re
import struct
from contextlib import closing
from http.client import HTTPConnection

import mne
import numpy as np
import pytest
from support.commands import RELAXED, rtdssp
from support.scanners import ctf_dataset
from support.streams import PATIENCE, free_port, new_address, wait_for

from rtdssp.recordings.readers import open_recording

CTF = "ctf/testdata_ctf_short_discontinuous.ds"


def monitor_status(port):
    with closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as connection:
        connection.request("GET", "/api/status")
        body = connection.getresponse().read()
    return json.loads(body[4 : 4 + struct.unpack_from("<I", body)[0]])


def ctf_at_grade_3(dataset, folder):
    with mne.use_log_level("error"):
        mne.io.read_raw_ctf(dataset).apply_gradient_compensation(3).save(folder / "grade3_raw.fif")
    return folder / "grade3_raw.fif"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "transport"),
    [("simulated", "ft"), ("neuromag/sample_audvis_raw.fif", "lsl"), ("bti", "zmq"), (CTF, "ft")],
)
def test_a_recording_goes_through_replay_and_run_with_every_sample_and_kept_shown(
    name, transport, request, tmp_path
):
    path = ctf_dataset(tmp_path) if name == "simulated" else request.getfixturevalue("recordings") / name
    path = ctf_at_grade_3(path, tmp_path) if path.suffix == ".ds" else path
    source, file, port = new_address(transport), open_recording(path), free_port()
    outputs = ["--out", tmp_path / "clean.xdf", "--record-raw", tmp_path / "raw.xdf", "--monitor", port]
    outputs += ["--report", tmp_path / "r.html"] * (name == "simulated")
    with rtdssp("run", "--in", source, *outputs, *RELAXED) as service:
        service.expect("ready; waiting")
        with rtdssp("replay", path, "--out", source, "--loop") as replay:
            # The first status line may come before the filter has learned.
            wait_for(lambda: service.output.count(" Hz | rank") >= 2)
            n_sent = int(re.search(r"sent (\d+) samples", replay.interrupt())[1])
        service.expect("the source is gone")
        shown = monitor_status(port)
        log = service.interrupt()
    assert n_sent > file.n_times and f"{n_sent} samples in, {n_sent} out, 0 skipped" in log
    assert int(re.findall(r"\| kept (\d+) % \|", log)[-1]) >= 85, log
    assert shown["kept"] is not None and shown["kept"] >= 0.85 and not shown["signal_warning"]
    raw, cleaned = (open_recording(tmp_path / f"{kind}.xdf") for kind in ("raw", "clean"))
    assert raw.n_times == cleaned.n_times == n_sent
    assert (tmp_path / "r.html").exists() == (name == "simulated")
    recorded, original = (np.hstack([block.data for block in r.blocks()]) for r in (raw, file))
    np.testing.assert_allclose(recorded[:, : file.n_times], original, rtol=2e-7)
