"""A patient who moves, live and with hindsight."""

import numpy as np
import pytest
from support.cases import slow
from support.meg import SFREQ, assert_cleaned, leadfield, new_filter, sensors_of

from rtdssp.engine.offline import OfflineDSSP
from rtdssp.methods.options import Options
from rtdssp.simulate.motion import HeadPath, moving_head_scene, worn_array_scene
from rtdssp.simulate.scores import error_and_gain


def offline(array, data):
    cleaner = OfflineDSSP(leadfield(array), SFREQ, 10.0, Options())
    return np.hstack([piece.cleaned for piece in cleaner.push(data) + cleaner.finish()])


@pytest.mark.parametrize(("ratio", "live", "with_hindsight"), [(30, 0.85, 0.3), *slow((300, 1.6, 1.0))])
def test_metal_in_a_moving_head_is_followed(ratio, live, with_hindsight):
    moving = moving_head_scene(sensors_of("ctf151"), HeadPath.restless(12.0), sfreq=SFREQ, ratio=ratio)
    assert_cleaned(new_filter().process(moving.data), moving, live, gain=0.9)
    assert_cleaned(offline("ctf151", moving.data), moving, with_hindsight, gain=0.92, after=0.0)


@pytest.mark.parametrize("degrees", [8.0, *slow(0.5)])
def test_a_worn_array_that_turns_is_cleaned_better_than_by_taking_out_the_uniform_field(degrees):
    worn = worn_array_scene(sensors_of("opm"), degrees, sfreq=SFREQ, seconds=12.0)
    axes = worn.sensors.orientations
    error, gain = error_and_gain(worn.data - axes @ np.linalg.lstsq(axes, worn.data)[0], worn)
    for cleaned in (new_filter("opm").process(worn.data), offline("opm", worn.data)):
        assert_cleaned(cleaned, worn, min(error, 0.6), max(min(gain, 0.94), 0.9))
