import numpy as np
import pytest
from support.formats import write_mat

from rtdssp.errors import UserError
from rtdssp.geometry.load import load_sensors
from rtdssp.geometry.model import build_model

NAMES = ["a", "b", "c", "d"]
LEADFIELD = np.arange(24.0).reshape(4, 6)


@pytest.mark.parametrize("saved", [LEADFIELD, LEADFIELD.T, LEADFIELD.reshape(4, 2, 3)])
def test_an_unnamed_lead_field_takes_the_channels_order(tmp_path, saved):
    np.save(tmp_path / "a.npy", saved)
    np.testing.assert_array_equal(build_model(NAMES, None, forward=tmp_path / "a.npy").leadfield, LEADFIELD)


def test_an_unnamed_lead_field_follows_the_sensors_before_the_channels(tmp_path):
    sensors = load_sensors("msg120").pick(range(4))
    np.save(tmp_path / "a.npy", LEADFIELD)
    model = build_model(sensors.names[::-1], sensors, forward=tmp_path / "a.npy")
    np.testing.assert_array_equal(model.leadfield, LEADFIELD[::-1])


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize(
    "variables",
    [
        {"L": LEADFIELD, "pos": np.ones((2, 3)), "ch_names": NAMES},
        {"grid": {"leadfield": [LEADFIELD[:, :3], np.empty((0, 0)), LEADFIELD[:, 3:]], "label": NAMES}},
    ],
)
def test_a_named_lead_field_is_matched_by_name(tmp_path, variables, version):
    model = build_model(
        ["D", "trigger", "A"], None, forward=write_mat(tmp_path / "a.mat", variables, version)
    )
    assert model.picks.tolist() == [0, 2]
    np.testing.assert_array_equal(model.leadfield, LEADFIELD[[3, 0]])


@pytest.mark.parametrize(("saved", "message"), [(LEADFIELD[:3], "4 channels"), (LEADFIELD * np.nan, "NaN")])
def test_an_unfit_lead_field_is_refused(tmp_path, saved, message):
    np.save(tmp_path / "a.npy", saved)
    with pytest.raises(UserError, match=message):
        build_model(NAMES, None, forward=tmp_path / "a.npy")


def test_a_forward_solution_is_read_in_silence_and_in_the_device_frame(recordings, capsys):
    sensors = load_sensors(recordings / "neuromag/sample_audvis_raw.fif")
    model = build_model(sensors.names, sensors, forward=recordings / "neuromag/sample_meg_vol15mm-fwd.fif")
    assert model.leadfield.shape == (306, 3 * 437)
    strongest = np.abs(model.leadfield[2::3]).reshape(102, -1, 3).sum(axis=2).argmax(axis=1)
    assert np.median(np.linalg.norm(model.points[strongest] - sensors.positions[2::3], axis=1)) < 0.07
    assert capsys.readouterr() == ("", "")
