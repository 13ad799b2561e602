"""What the user is told of a filter: ``kept``, ``left``, origins and the array's margin."""

import warnings

import numpy as np
import pytest
from support.cases import slow
from support.heads import cortex, dipole_fields, in_device, seated
from support.meg import PAPER, SFREQ, assert_cleaned, leadfield, new_filter, relative_difference, scene

from rtdssp import StreamingDSSP, dssp, make_leadfield
from rtdssp.engine.dssp import cleaned_whole
from rtdssp.engine.threaded import ThreadedDSSP
from rtdssp.errors import UserError
from rtdssp.geometry.fields import magnetic_dipole
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.subspace import SignalSubspace
from rtdssp.methods.options import Options
from rtdssp.simulate.head import to_tesla
from rtdssp.simulate.msg import SOURCE_PLANE, msg_average
from rtdssp.simulate.scores import error_and_gain
from rtdssp.simulate.stimulus_artifacts import ARTIFACTS
from rtdssp.simulate.waveforms import pink_noise

HARMFUL = {"n_signal": 8, "n_in": 20, "n_out": 20, "threshold": 0.5}


def kept_by(matrix, fields):
    """The share of each source point's field that passes, as the median over points."""
    passed, whole = ((x * fields).sum(axis=0).reshape(-1, 3).sum(axis=1) for x in (matrix @ fields, fields))
    return np.median(np.clip(passed / whole, 0, 1))


@pytest.mark.parametrize("options", [{}, *slow(PAPER, {"rank": 4})], ids=["default", "paper", "rank"])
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
@pytest.mark.parametrize("n_trials", [2000, *slow(20_000)])
def test_a_spinal_average_whose_response_is_whole_brings_no_warning(artifact, n_trials):
    average = msg_average(n_trials, artifact, seed=2)
    with warnings.catch_warnings(action="error"):
        result = dssp(average.data, make_leadfield("msg120", SOURCE_PLANE))
    gain = np.vdot(result.cleaned - average.noise, average.signal) / np.vdot(average.signal, average.signal)
    assert result.rank > 0 and result.kept > 0.8 and 0.85 < gain < 1.15
    assert np.linalg.norm(result.cleaned - average.truth) < 0.2 * np.linalg.norm(average.interference)


def magnet_at(place, seconds=6.0):
    """Return a Neuromag's info, a brain's field, and a magnet's that is 30 times as large."""
    info, rng, times = seated(), np.random.default_rng(0), np.arange(round(seconds * 200)) / 200
    sensors, quiet = Sensors.from_info(info), scene(None, "neuromag306", seconds=seconds)
    field = (
        magnetic_dipole(sensors, in_device(info, np.array(place))) @ [[0.5], [0.7], [0.4]] * np.sin(9 * times)
    )
    brain = 8e-9 * dipole_fields(info, cortex(rng, 100), rng) @ pink_noise(rng, 100, times)
    scale = to_tesla(sensors)
    return info, brain + quiet.noise, 30 * field * (brain * scale).std() / (field * scale).std()


@pytest.mark.parametrize(
    ("place", "origin"),
    [((-0.03, 0.065, -0.055), "left jaw"), ((1.0, 2.0, 1.0), "far away"),
     *slow(((0.03, 0.065, -0.055), "right jaw"), ((-0.08, 0.04, -0.27), "chest"))],
)  # fmt: skip
def test_a_component_is_named_by_where_it_comes_from(place, origin):
    info, truth, field = magnet_at(place)
    result, findings = cleaned_whole(truth + field, SignalSubspace(make_leadfield(info)), Options())
    assert origin in findings.reasons[0] and relative_difference(result.cleaned, truth) < 0.3


def test_pick_up_is_put_down_to_the_wiring():
    quiet, rng = scene(None), np.random.default_rng(0)
    wires = 1e-11 * rng.standard_normal((151, 1)) * (rng.random((151, 1)) < 0.2) * np.sin(np.arange(3200))
    result, findings = cleaned_whole(quiet.data + wires, SignalSubspace(leadfield()), Options())
    assert "wiring" in findings.reasons[0]
    assert_cleaned(result.cleaned, quiet)


@pytest.mark.parametrize("entry", ["dssp", "live"])
def test_left_is_small_after_cleaning_and_measures_what_a_forced_rank_leaves(entry):
    def cleaned_and_left(**options):
        if entry == "live":
            return (stream := new_filter(**options)).process(distant.data), stream.left
        return (result := dssp(distant.data, leadfield(), **options)).cleaned, result.left

    distant = scene("distant")
    with warnings.catch_warnings(action="error"):
        cleaned, left = cleaned_and_left()
    assert_cleaned(cleaned, distant)
    assert left < 1
    with pytest.warns(UserWarning, match="INTERFERENCE MAY BE LEFT"):
        cleaned, left = cleaned_and_left(rank=2)
    assert 0.5 < left / error_and_gain(cleaned, distant)[0] < 3  # the score also counts the brain's rhythms


@pytest.mark.slow
def test_the_outer_fields_follow_rows_that_are_picked_or_scaled_and_sensors_bring_them_back():
    dental, rows = scene("dental", "ctf275", imperfect=True), np.arange(274)[::-1]
    usual, bare = dssp(dental.data, leadfield("ctf275")), np.array(leadfield("ctf275"))
    assert_cleaned(usual.cleaned, dental)
    picked = dssp(1e15 * dental.data[rows], 3 * leadfield("ctf275")[rows]).cleaned[rows] / 1e15
    assert relative_difference(picked, usual.cleaned) < 0.02
    assert SignalSubspace(bare).outer is None
    assert_cleaned(dssp(dental.data, bare).cleaned, dental)
    assert relative_difference(dssp(dental.data, bare, sensors="ctf275").cleaned, usual.cleaned) < 0.02
    live = StreamingDSSP(bare, SFREQ, sensors="ctf275").process(dental.data)
    assert relative_difference(live, new_filter("ctf275").process(dental.data)) < 0.1
    for sensors, cause in (("ctf151", "not the lead field's 274"), (3, "must be a name")):
        with pytest.raises(UserError, match=cause):
            dssp(dental.data, bare, sensors=sensors)


def test_only_an_array_with_a_low_margin_is_warned_of(caplog):
    with pytest.warns(UserWarning, match=r"their margin is 0\.0"):
        new_filter("kit")
    with warnings.catch_warnings(action="error"), caplog.at_level("INFO", "rtdssp"):
        ThreadedDSSP(leadfield("ctf275"), SFREQ)
    assert "the array's margin is" in caplog.text


def test_results_and_filters_print_in_one_line():
    stream = new_filter()
    stream.process(scene("distant").data[:, :600])
    assert repr(stream).startswith(f"<StreamingDSSP | 151 channels at 200 Hz, rank {stream.rank}, kept 0.")
    assert repr(dssp(scene("distant").data, leadfield())).startswith(
        "<Result | 151 channels, 3200 samples, rank 4"
    )
