"""Units, addresses and text, as people write them."""

import pytest

from rtdssp.errors import UserError
from rtdssp.streams.address import parse_address
from rtdssp.streams.units import si_factor
from rtdssp.text import read_text


@pytest.mark.parametrize(
    ("factor", "units"),
    [
        (1.0, ["T", "tesla", "0", "T/m", "V"]),
        (1e-15, ["fT", "femtotesla", "-15", "-15.0", " FT ", "fT/m"]),
        (1e-13, ["fT/cm", "femtotesla per centimetre"]),
        (1e-6, ["µV", "uV", "microvolts"]),
    ],
)
def test_units(factor, units):
    assert [si_factor(unit) / factor for unit in units] == pytest.approx([1.0] * len(units))


def test_unknown_units_are_not_guessed():
    assert {si_factor(unit) for unit in ("", "?", "counts", "1e-15")} == {None}


@pytest.mark.parametrize(
    "text", ["tcp://5555", "tcp://:5555", "TCP://localhost:5555", " tcp://127.0.0.1:5555 "]
)
def test_endpoints_default_to_loopback(text):
    assert str(parse_address(text)) == "tcp://127.0.0.1:5555"


@pytest.mark.parametrize("text", ["MEG", "lsl://", "udp://a:1", "tcp://host", "tcp://a:70000", "lsl://a\nb"])
def test_wrong_addresses_are_refused(text):
    with pytest.raises(UserError):
        parse_address(text)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_is_the_same_however_it_was_saved(tmp_path, encoding, newline):
    text = 'unit = "µT"\nname = "Müller"\n'
    (tmp_path / "a").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == text


def test_a_binary_file_is_not_text(tmp_path):
    (tmp_path / "a").write_bytes(bytes(range(256)))
    with pytest.raises(UserError, match="UTF-8"):
        read_text(tmp_path / "a")
