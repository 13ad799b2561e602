import re
from base64 import b64decode
from xml.etree import ElementTree as ET

import mne
import numpy as np
import pytest
from support.commands import invoke, refusal
from support.formats import sample_raw
from support.service import sample

BAD, LOUD = "<script>&", "$<b>\\x$"


def test_the_report_tells_what_was_done_and_changes_nothing(tmp_path):
    raw = sample_raw()
    loudest = int(sample().data[:-1].std(axis=1).argmax())
    raw.rename_channels({raw.ch_names[loudest - 1]: BAD, raw.ch_names[loudest]: LOUD})
    raw.info["bads"] = [BAD]
    raw.save(tmp_path / "a&b_raw.fif", verbose="error")
    for name, flags in (("with.fif", ("--report", tmp_path / "r.html")), ("without.fif", ())):
        invoke("clean", tmp_path / "a&b_raw.fif", tmp_path / name, "--window", 7, *flags)
    cleaned, plain = (
        mne.io.read_raw(tmp_path / n, verbose="error").get_data() for n in ("with.fif", "without.fif")
    )
    np.testing.assert_array_equal(cleaned, plain)

    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<td>&lt;script&gt;&amp;</td>" in page and "a&amp;b_raw.fif" in page
    assert "<td>window</td><td>7.0</td>" in page and "Rank, median (highest)</dt><dd>2 (" in page
    good = mne.pick_types(raw.info, meg=True)
    before = raw.get_data(good)
    expected = 20 * np.median(np.log10(before.std(axis=1) / cleaned[good].std(axis=1)))
    assert float(re.search(r"([\d.]+) dB", page)[1]) == pytest.approx(expected, abs=0.06)
    peak = np.abs(before - before.mean(axis=1, keepdims=True)).max()
    assert f"{peak * 1e12:.3g} pT →" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    figures = [ET.fromstring(b64decode(s.removeprefix("data:image/svg+xml;base64,"))) for s in sources]
    assert len(figures) == 4 and LOUD in figures[0].itertext()


def test_flat_data_without_units_has_a_report_too(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((151, 3)))
    flags = ("--sfreq", 600, "--sensors", "ctf151", "--report", tmp_path / "r.html")
    invoke("clean", tmp_path / "a.npy", tmp_path / "out.fif", *flags)
    assert "0 units → 0 units" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "message"), [("r.html", "--overwrite"), ("r.pdf", ".html"), ("x/r.html", "folder")]
)
def test_a_report_that_cannot_be_written_stops_the_command_at_once(tmp_path, name, message):
    (tmp_path / "r.html").write_text("keep")
    assert message in refusal("clean", "missing.fif", tmp_path / "out.fif", "--report", tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["keep"]
