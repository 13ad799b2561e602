"""``--anonymize``: nothing that names the patient reaches a file or a stream."""

import datetime
from pathlib import Path

import mne
import numpy as np
import pytest
from click.testing import CliRunner
from support.bridges import ctf2ft, neuromag2ft
from support.buffer import Buffer, Reader
from support.cases import slow
from support.commands import invoke, rtdssp
from support.formats import sample_raw
from support.scanners import ctf_dataset, neuromag_info, noise
from support.service import running
from support.streams import free_port, new_address, wait_for

from rtdssp.cli import main
from rtdssp.recordings.readers import open_recording
from rtdssp.streams.fieldtrip.header import describe
from rtdssp.streams.fieldtrip.protocol import Header
from rtdssp.streams.model import Block

MEASURED = datetime.datetime(2013, 4, 29, 9, 36, tzinfo=datetime.UTC)
#: The date as CTF spells it, and as FIF's seconds in either byte order.
DATES = (b"Apr-2013", *(int(MEASURED.timestamp()).to_bytes(4, order) for order in ("big", "little")))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rtdssp.streams.fieldtrip.source._LONGEST_BLOCK", 0.1)
    with mne.use_log_level("error"):
        yield


def named(raw):
    subject = {"last_name": "Example", "his_id": "HN123456", "birthday": datetime.date(1961, 2, 3)}
    raw.info.update(subject_info=subject, experimenter="Dr Example", description="Example's epilepsy")
    return raw.set_meas_date(MEASURED).set_annotations(mne.Annotations(0.5, 0.0, "spike"))


def names_nobody(content):
    return not any(secret in content for secret in (b"Example", b"HN123456", *DATES))


def assert_anonymous(path):
    assert names_nobody(Path(path).read_bytes())
    measurement = open_recording(Path(path)).info.measurement  # an XDF file has it compressed
    assert measurement["subject_info"] is measurement["experimenter"] is None
    assert measurement["meas_date"].year == 2000 and "Example" not in (measurement["description"] or "")


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("ending", [".xdf", *slow("_raw.fif")])
def test_a_cleaned_file_keeps_its_samples_and_markers_and_names_nobody(ending):
    named(sample_raw()).save("Example_raw.fif")
    flags = "--sensors", "Example_raw.fif", "--events", "markers", "--offline"
    invoke("clean", "Example_raw.fif", f"plain{ending}", *flags)
    further = "--anonymize", "--save-average", "out-ave.fif", "--report", "out.html"
    invoke("clean", "Example_raw.fif", f"out{ending}", *flags, *further)
    plain, out = (open_recording(Path(name + ending)) for name in ("plain", "out"))
    assert plain.info.measurement["subject_info"]["his_id"] == "HN123456"
    before, after = (Block.join(list(recording.blocks())) for recording in (plain, out))
    assert np.array_equal(before.data, after.data) and before.markers == after.markers
    assert_anonymous(f"out{ending}")
    assert_anonymous("out-ave.fif")
    assert names_nobody(Path("out.html").read_bytes())
    if ending == ".xdf":
        invoke("clean", "plain.xdf", "converted_raw.fif", "--anonymize")
        assert_anonymous("converted_raw.fif")


def test_epochs_and_averages_name_nobody():
    epochs = mne.make_fixed_length_epochs(named(sample_raw()), 0.5, preload=True)
    for instance, ending in ((epochs, "-epo.fif"), (epochs.average(), "-ave.fif")):
        instance.save(f"in{ending}")
        invoke("clean", f"in{ending}", f"out{ending}", "--anonymize")
        assert_anonymous(f"out{ending}")


@pytest.fixture(params=["ctf", *slow("megin")])
def run(request, tmp_path):
    if request.param == "ctf":
        return ctf2ft(ctf_dataset(tmp_path), 3)
    (raw := named(noise(neuromag_info(tones=()), 1.0))).save("in_raw.fif")
    return neuromag2ft(Path("in_raw.fif"), raw.get_data())


@pytest.mark.parametrize("anonymize", [False, True])
def test_a_buffer_names_the_patient_only_with_a_warning(run, anonymize, caplog):
    with Buffer(free_port()) as scanner, Buffer(free_port()) as shared:
        out = shared.address.replace("ft:", "ft+write:")
        with running(scanner.address, out, record_raw="raw.xdf", anonymize=anonymize) as service:
            run.begin(scanner)
            run.send(scanner)
            wait_for(lambda: service.status().counts.samples_out == len(run.samples))
        with Reader(shared.address) as reader:
            (n_channels, n_times, _, sfreq, _), chunks = reader.header()
    assert names_nobody(b"".join(chunks.values())) == anonymize == ("--anonymize" not in caplog.text)
    served = describe("s", Header(n_channels, sfreq, np.dtype("<f4"), chunks)).info
    source = describe("s", Header(n_channels, sfreq, run.samples.dtype, run.chunks)).info
    assert served.channels == source.channels and n_times == len(run.samples)
    assert served.measurement["dev_head_t"] is not None
    if anonymize:
        assert served.measurement["meas_date"].year == 2000
        assert_anonymous("raw.xdf")


def test_check_warns_of_a_buffer_that_others_can_reach(tmp_path, monkeypatch):
    monkeypatch.setattr("rtdssp.cli.check._SECONDS", 0.5)
    run = ctf2ft(ctf_dataset(tmp_path), 3)

    def warns(*flags):
        result = CliRunner().invoke(main, ["check", "--in", scanner.address, "--out", *flags])
        assert "ok       ports" in result.stdout and "geometry" in result.stdout
        return "WARNING  privacy" in result.stdout

    with Buffer(free_port()) as scanner, Buffer(free_port()) as shared:
        run.begin(scanner)
        run.send(scanner)
        out = shared.address.replace("ft:", "ft+write:")
        assert warns(out) and not warns(out, "--anonymize") and not warns(new_address("ft"))
        with Reader(shared.address) as reader:
            assert reader.header() is None


def test_a_replayed_dataset_names_nobody(tmp_path):
    address = new_address("ft")
    with rtdssp("replay", ctf_dataset(tmp_path), "--out", address, "--anonymize") as replay:
        replay.expect("waiting for a subscriber")
        with Reader(address) as reader:
            res4 = wait_for(reader.header)[1][7]
    assert res4.startswith(b"MEG42RS") and names_nobody(res4)
