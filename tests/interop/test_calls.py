"""``clean`` and ``fit`` in a notebook: what they say, record and report."""

import json

import mne
import numpy as np
import pytest
from support.formats import sample_raw
from support.patient import patient, raw_of
from support.service import sample

import rtdssp
from rtdssp.errors import UserError

CALLS = pytest.mark.parametrize("call", ["clean", "fit"])


@CALLS
def test_a_mistake_gets_a_sentence_that_names_the_right_call(call):
    function, raw = getattr(rtdssp, call), sample_raw()
    with pytest.raises(
        UserError, match=rf'rtdssp\.{call} has no argument "treshold". Did you mean "threshold"'
    ):
        function(raw, treshold=0.9)
    with pytest.raises(UserError, match=r'info\["bads"\]'):
        function(raw, picks="mag")
    with pytest.raises(UserError, match=r"mne\.io\.read_raw"):
        function("patient.fif")
    with pytest.raises(UserError, match="before apply_hilbert"):
        function(raw.apply_hilbert("meg"))


def test_dssp_sends_mnes_objects_to_clean_and_complex_data_back():
    raw = sample_raw()
    leadfield = rtdssp.make_leadfield(raw.info)
    for arguments in ((raw,), (raw, leadfield)):
        with pytest.raises(UserError, match=r"rtdssp\.clean\(inst\)"):
            rtdssp.dssp(*arguments)
    with pytest.raises(UserError, match="before the Hilbert"):
        rtdssp.dssp(1j * raw.get_data("meg"), leadfield)


@CALLS
def test_progress_shows_as_verbose_asks(call, capsys):
    getattr(rtdssp, call)(sample_raw(), verbose=True)
    assert "100%" in capsys.readouterr().err
    getattr(rtdssp, call)(sample_raw(), verbose="warning")
    assert capsys.readouterr() == ("", "")


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("kind", ["raw", "epo", "ave"])
def test_the_record_survives_saving_and_the_report_is_written(kind, tmp_path):
    raw = sample_raw()
    raw.info["description"] = "the operator's own words"
    with mne.use_log_level("error"):
        inst = {
            "raw": raw,
            "epo": mne.make_fixed_length_epochs(raw, 2.0),
            "ave": mne.EvokedArray(raw.get_data(), raw.info),
        }[kind]
        cleaned = rtdssp.clean(inst, window=np.float32(4), sensors=raw.info, report=tmp_path / "page.html")
        cleaned.save(tmp_path / f"a-{kind}.fif")
        own, record = mne.io.read_info(tmp_path / f"a-{kind}.fif")["description"].splitlines()
    sample().assert_cleaned(np.squeeze(cleaned.get_data()))
    assert own == inst.info["description"] and json.loads(record)["kept"]["final"] > 0.8
    assert json.loads(record)["settings"].items() >= {("window", 4), ("sensors", "Info")}
    assert "Signal kept" in (page := (tmp_path / "page.html").read_text("utf-8"))
    with pytest.raises(UserError, match="exists"):
        rtdssp.clean(inst, report=tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text("utf-8") == page


@pytest.mark.slow
@pytest.mark.usefixtures("unrendered")
def test_the_report_shows_named_events_and_tells_of_a_name_that_is_not_there(tmp_path):
    raw = raw_of(patient(seed=1)).crop(0, 4.9)
    with pytest.warns(UserWarning, match='cannot show "spkie"'):
        rtdssp.clean(raw, report=tmp_path / "page.html", report_events=["spike", "spkie"])
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.count("The event before and after") == 3 and "spkie" in page
    with pytest.raises(UserError, match="takes names"):
        rtdssp.clean(raw, report=tmp_path / "other.html", report_events=np.array([[100, 0, 1]]))
