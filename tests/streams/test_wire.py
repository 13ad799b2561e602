import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.streams import counting_block, plain_info

from rtdssp.streams import wire
from rtdssp.streams.limits import MAX_MESSAGE_BYTES
from rtdssp.streams.model import DTYPES, Marker

INFO = plain_info()
BLOCK = counting_block(INFO, 0, 4)
VALID = [
    wire.encode_info("r", INFO, "host"),
    wire.encode_data("r", 0, BLOCK.data, BLOCK.times, 1.0),
    wire.encode_marker("r", Marker(1.0, "go")),
    wire.encode_end("r", 4),
]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)


def decode_fully(frame):
    message = wire.decode(frame)
    if isinstance(message, wire.DataMessage):
        data, times = message.arrays(INFO)
        assert data.shape == (3, len(times))
        assert np.isfinite(times).all()


def changed(frame, **fields):
    head, _, payload = frame.partition(b"\n")
    kind, _, header = head.partition(b" ")
    return kind + b" " + json.dumps(json.loads(header) | fields).encode() + b"\n" + payload


@pytest.mark.parametrize("dtype", DTYPES)
def test_samples_and_times_survive_exactly(dtype):
    info = plain_info(dtype=dtype)
    block = counting_block(info, 5, 7)
    assert wire.decode(wire.encode_info("r", info, "host")).info == info
    data, times = wire.decode(wire.encode_data("r", 5, block.data, block.times, 0.0)).arrays(info)
    np.testing.assert_array_equal(data, block.data, strict=True)
    np.testing.assert_array_equal(times, block.times)


def test_a_message_typed_from_the_documentation_is_read():
    frame = (
        b'data {"v":1,"run":"a","index":0,"n":2,"time":5,"later":[]}\n' + np.arange(6, dtype="<f4").tobytes()
    )
    data, times = wire.decode(frame).arrays(INFO)
    assert data.tolist() == [[0, 3], [1, 4], [2, 5]]
    assert times.tolist() == [5, 5.001]


@seeded
@given(st.sampled_from([b"", b"info ", b"data ", b"mark ", b"end "]), st.binary(), st.binary())
def test_arbitrary_bytes_are_refused(kind, header, payload):
    with pytest.raises(wire.MalformedError):
        decode_fully(kind + header + b"\n" + payload)


@seeded
@given(st.sampled_from(VALID), st.data())
def test_a_damaged_message_is_refused_or_sound(frame, data):
    start = data.draw(st.integers(0, len(frame)))
    with suppress(wire.MalformedError):
        decode_fully(
            frame[:start] + data.draw(st.binary(max_size=8)) + frame[start + data.draw(st.integers(0, 8)) :]
        )


@seeded
@given(st.sampled_from(VALID), st.data())
def test_any_value_in_any_field_is_refused_or_sound(frame, data):
    keys = sorted(json.loads(frame.partition(b"\n")[0].partition(b" ")[2]))
    with suppress(wire.MalformedError):
        decode_fully(changed(frame, **{data.draw(st.sampled_from(keys)): data.draw(json_values)}))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: changed(VALID[0], v=2), "version"),
        (lambda: changed(VALID[0], dtype="object"), "dtype"),
        (lambda: changed(VALID[0], sfreq=1e9), "up to 1000000 Hz"),
        (lambda: changed(VALID[0], channels=[{"name": "a"}] * 5000), "at most 4096"),
        (lambda: changed(VALID[0], sfreq=1e5, channels=[{"name": "a"}] * 1000), "values a second"),
        (lambda: changed(VALID[1], n=5), "need 100 bytes"),
        (lambda: b"info " + b"[" * 100_000 + b"\n", "nested"),
        (lambda: b"data " + bytes(MAX_MESSAGE_BYTES), "32 MiB"),
    ],
)
def test_a_refusal_names_the_rule(make, reason):
    with pytest.raises(wire.MalformedError, match=reason):
        decode_fully(make())


def test_brackets_in_text_are_not_nesting():
    text = '"[{\\' * 100
    assert wire.decode(wire.encode_marker("r", Marker(0.0, text))).text == text
