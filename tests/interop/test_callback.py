from dataclasses import replace

import numpy as np
import pytest
from mne_lsl.stream import StreamLSL
from support.formats import sample_raw
from support.service import sample
from support.streams import Sender, new_address, wait_for

import rtdssp
from rtdssp.errors import UserError


def test_a_stream_of_mne_lsl_is_cleaned_as_it_arrives_whatever_its_units():
    powers = np.where(np.arange(152) < 70, -15, 0)
    channels = [replace(c, unit=str(power)) for c, power in zip(sample().info.channels, powers, strict=True)]
    to_si, address = 10.0 ** powers[:, None], new_address("lsl")
    with Sender(address, replace(sample().info, channels=tuple(channels))) as sender:
        stream = StreamLSL(bufsize=4, name=address.removeprefix("lsl://")).connect(timeout=30)
        try:
            stream.add_callback(rtdssp.make_callback(stream.info))
            sender.send(*(replace(b, data=(b.data / to_si).astype("f4")) for b in sample().blocks(40)))
            wait_for(lambda: stream.n_new_samples == 1200)
            data = stream.get_data(winsize=2)[0] * to_si
        finally:
            stream.disconnect()
    np.testing.assert_array_equal(data[-1], np.arange(1200))
    sample().assert_cleaned(data)


def test_a_change_of_channels_is_refused():
    raw = sample_raw()
    callback = rtdssp.make_callback(raw.info)
    with pytest.raises(UserError, match="channels have changed"):
        callback(np.zeros((1, 151)), np.zeros(1), raw.pick("meg").info)
