import numpy as np

from rtdssp.averaging.trials import BandPass

TIMES = np.arange(2000) / 1000


def test_the_band_passes_and_offset_and_drift_do_not_whatever_the_chunks():
    wave = np.sin(2 * np.pi * 45 * TIMES)
    data = np.array([wave + 1e3 + 10 * np.sin(2 * np.pi * 0.5 * TIMES)])
    whole, chunked = BandPass(20, 100, 1000).process(data), BandPass(20, 100, 1000)
    np.testing.assert_array_equal(np.hstack([chunked.process(c) for c in np.array_split(data, 77, 1)]), whole)
    assert np.abs(whole[0] - wave)[200:].max() < 0.05 and np.abs(whole).max() < 1.5


def test_nothing_comes_before_its_cause_and_a_nan_spoils_only_itself():
    data = np.zeros((1, 100))
    data[0, 50], data[0, 70] = 1, np.nan
    filtered = BandPass(0, 100, 1000).process(data)[0]
    assert not filtered[:50].any() and filtered[51] > 0
    assert np.flatnonzero(np.isnan(filtered)).tolist() == [70]
