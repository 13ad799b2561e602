import mne
import numpy as np
import pytest

from rtdssp import make_leadfield
from rtdssp.errors import UserError
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.geometry.fields import biot_savart, magnetic_dipole, sarvas
from rtdssp.geometry.model import parse_source_space
from rtdssp.geometry.sensors import Sensors
from rtdssp.geometry.subspace import sensor_groups

POINTS = np.array([(0.03, 0.02, 0.04), (-0.05, 0.0, 0.01), (0.0, -0.04, -0.02)])


@pytest.mark.parametrize(("ours", "theirs"), [("neuromag306", "neuromag"), ("ctf151", "ctf151")])
def test_the_sphere_model_agrees_with_mne(ours, theirs):
    origin = (0.0, 0.005, -0.01)
    sources = mne.setup_volume_source_space(pos={"rr": POINTS, "nn": np.eye(3)}, verbose="error")
    sphere = mne.make_sphere_model(origin, None, verbose="error")
    info = mne.channels.read_meg_canonical_info(theirs, verbose="error")
    expected = mne.make_forward_solution(info, None, sources, sphere, verbose="error")["sol"]["data"]
    difference = sarvas(builtin_sensors(ours), POINTS, origin) - expected
    # MNE integrates over more points in each coil.
    assert np.linalg.norm(difference) < 0.01 * np.linalg.norm(expected)


def test_free_space_fields_have_their_textbook_values():
    above = Sensors.from_points(list("xyz"), [(0, 0, 0.1)] * 3, np.eye(3))
    np.testing.assert_allclose(
        biot_savart(above, (0, 0, 0)), 1e-5 * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    )
    np.testing.assert_allclose(magnetic_dipole(above, (0, 0, 0)), 1e-4 * np.diag([-1, -1, 2]), atol=1e-18)


def test_the_plane_fitted_to_the_spinal_array_is_the_papers():
    points = parse_source_space(None, builtin_sensors("msg120")).points
    assert len(points) == 825
    np.testing.assert_allclose(
        [points.min(axis=0), points.max(axis=0)], [(-0.08, -0.06, 0), (0.08, 0.06, 0)], atol=1e-9
    )


@pytest.mark.parametrize("name", ["ctf275", "ctf151", "neuromag306"])
def test_the_fitted_volume_is_a_brain_that_keeps_clear_of_the_sensors(name):
    sensors = builtin_sensors(name)
    points = parse_source_space(None, sensors).points
    assert np.linalg.norm(points[:, None] - sensors.positions, axis=2).min() > 0.028
    assert (np.ptp(points, axis=0) > (0.14, 0.14, 0.11)).all()


@pytest.mark.parametrize(
    ("space", "cause"),
    [("helmet", "do not form a helmet"), ("box:-80,80,-60,60,0,0", "metres"), ("plane:0,1", "form plane:"),
     ("plane:-0.08,0.08,-0.06,0.06,0.07", "comes within")],
)  # fmt: skip
def test_an_impossible_source_space_is_refused(space, cause):
    with pytest.raises(UserError, match=cause):
        make_leadfield("msg120", space)


def test_kinds_of_sensor_are_told_apart_by_the_lead_field():
    groups, _ = sensor_groups(np.linalg.norm(make_leadfield("neuromag306"), axis=1))
    types = np.array(builtin_sensors("neuromag306").types)
    assert [set(types[group]) for group in groups] == [{"mag"}, {"grad"}]
