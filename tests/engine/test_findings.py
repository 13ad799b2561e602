"""What the user is told of a filter: ``kept``, ``left``, origins and the array's margin."""

import warnings

import numpy as np
import pytest
from support.meg import PAPER, SFREQ, assert_cleaned, leadfield, new_filter, scene

from rtdssp import dssp, make_leadfield
from rtdssp.engine.threaded import ThreadedDSSP
from rtdssp.simulate.msg import SOURCE_PLANE, msg_average
from rtdssp.simulate.scores import error_and_gain
from rtdssp.simulate.stimulus_artifacts import ARTIFACTS

HARMFUL = {"n_signal": 8, "n_in": 20, "n_out": 20, "threshold": 0.5}


def kept_by(matrix, fields):
    """The share of each source point's field that passes, as the median over points."""
    passed, whole = ((x * fields).sum(axis=0).reshape(-1, 3).sum(axis=1) for x in (matrix @ fields, fields))
    return np.median(np.clip(passed / whole, 0, 1))


@pytest.mark.parametrize("options", [{}, PAPER, {"rank": 4}], ids=["default", "paper", "rank"])
def test_kept_is_what_the_matrix_does_to_the_lead_field(options):
    distant, stream = scene("distant"), new_filter(**options)
    assert stream.kept == 1
    assert_cleaned(stream.process(distant.data), distant, gain=0.9)
    with warnings.catch_warnings(action="error"):
        result = dssp(distant.data, leadfield(), **options)
    for each in (stream, result):
        assert type(each.kept) is float and 0.85 < each.kept < 1
        assert each.kept == pytest.approx(kept_by(each.matrix, leadfield()), abs=1e-4)


def test_kept_does_not_depend_on_the_units_of_each_kind_of_sensor():
    data, fields = scene("dental", "neuromag306", seconds=4.0).data, leadfield("neuromag306")
    units = np.where(np.arange(306) % 3 == 2, 1e15, 1e10)[:, None]
    assert dssp(units * data, units * fields).kept == pytest.approx(dssp(data, fields).kept, abs=1e-3)


def test_a_harmful_setting_is_obeyed_with_a_low_kept_and_a_warning():
    distant, stream = scene("distant"), ThreadedDSSP(leadfield(), SFREQ, **HARMFUL)
    with pytest.warns(UserWarning, match="SIGNAL IS LOST") as caught:
        result = dssp(distant.data, leadfield(), **HARMFUL)
    assert caught[0].filename == __file__ and f"{result.kept:.0%}" in str(caught[0].message)
    for each, cleaned in ((result, result.cleaned), (stream, stream.process(distant.data))):
        assert each.kept < 0.6 and error_and_gain(cleaned, distant)[1] < 0.6
        assert each.kept == pytest.approx(kept_by(each.matrix, leadfield()), abs=1e-4)
    assert "SIGNAL IS LOST" in stream.findings()().kept.warning


@pytest.mark.parametrize("artifact", ARTIFACTS)
@pytest.mark.parametrize("n_trials", [200, 20_000])
def test_a_spinal_average_whose_response_is_whole_brings_no_warning(artifact, n_trials):
    average = msg_average(n_trials, artifact, seed=2)
    with warnings.catch_warnings(action="error"):
        result = dssp(average.data, make_leadfield("msg120", SOURCE_PLANE))
    gain = np.vdot(result.cleaned - average.noise, average.signal) / np.vdot(average.signal, average.signal)
    assert result.rank > 0 and result.kept > 0.8 and 0.85 < gain < 1.15
    assert np.linalg.norm(result.cleaned - average.truth) < 0.2 * np.linalg.norm(average.interference)
