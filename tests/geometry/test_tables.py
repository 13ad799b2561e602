import numpy as np
import pytest
from support.formats import write_mat, write_table

from rtdssp.errors import UserError
from rtdssp.geometry.fields import biot_savart
from rtdssp.geometry.load import load_sensors
from rtdssp.geometry.model import parse_source_space
from rtdssp.geometry.tables import read_points

ARRAY = load_sensors("msg120")
HEADER = ["name", "x", "y", "z", "ox", "oy", "oz"]
CURVE = np.array([(x, y, 0.3 * x**2) for x in np.linspace(-0.08, 0.08, 9) for y in (-0.02, 0, 0.02)])


def rows(scale=1.0, *more):
    values = np.hstack([ARRAY.positions * scale, 2 * ARRAY.orientations])
    return [[name, *row, *more] for name, row in zip(ARRAY.names, values, strict=True)]


@pytest.mark.parametrize(
    ("header", "scale", "more"),
    [
        (HEADER, 1, ()),
        (HEADER, 100, ()),
        (HEADER, 1000, ()),
        (None, 1000, ()),
        (["Label", "X [mm]", "Y [mm]", "Z [mm]", "NX", "NY", "NZ"], 1000, ()),
        (["Channel", "pos_x_cm", "pos_y_cm", "pos_z_cm", "ori_x", "ori_y", "ori_z"], 100, ()),
        ([*HEADER, "unit", "remark"], 100, ("cm", "fine")),
    ],
)
def test_a_sensor_table_gives_the_array_in_metres(tmp_path, header, scale, more):
    sensors = load_sensors(write_table(tmp_path / "a.csv", [header or [], *rows(scale, *more)]))
    assert sensors.names == ARRAY.names
    np.testing.assert_allclose(sensors.locs, ARRAY.locs, atol=1e-12)


def test_a_baseline_makes_an_axial_gradiometer(tmp_path):
    sensors = load_sensors(write_table(tmp_path / "a.csv", [[*HEADER, "baseline (mm)"], *rows(1, 68)]))
    shifted = ARRAY.from_points(ARRAY.names, ARRAY.positions + 0.068 * ARRAY.orientations, ARRAY.orientations)
    expected = biot_savart(ARRAY, CURVE) - biot_savart(shifted, CURVE)
    np.testing.assert_allclose(biot_savart(sensors, CURVE), expected, atol=1e-15)
    assert not sensors.coil_types.any(), "MNE has no such coil, and must not be told of another"


def test_either_file_of_a_fil_pair_gives_the_sensors_in_the_channels_order(tmp_path):
    write_table(
        tmp_path / "a_positions.tsv", [["name", "Px", "Py", "Pz", "Ox", "Oy", "Oz"], *rows(1000)], "\t"
    )
    listed = [
        ["NI-TRIG", "TRIG"],
        ["MSG01X", "MEGREFMAG"],
        *([name, "MEGMAG"] for name in ARRAY.names[:0:-1]),
    ]
    write_table(tmp_path / "a_channels.tsv", [["name", "type"], *listed], "\t")
    for name in ("a_positions.tsv", "a_channels.tsv"):
        assert load_sensors(tmp_path / name).names == ARRAY.names[:0:-1]


def test_rows_that_place_no_sensor_are_left_out_with_a_warning(tmp_path, caplog):
    others = [["TRIG", *["n/a"] * 6], ["Total", *range(6)]]
    assert load_sensors(write_table(tmp_path / "a.csv", [HEADER, *rows(), *others])).names == ARRAY.names
    assert "TRIG" in caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([HEADER, ["a", 0, 0, 0, 0, 0, 1], ["b", 30, 0, 0, 0, 0, 1]], "could be cm or mm"),
        ([HEADER, *rows(1e6)], "none of m, cm and mm"),
        ([["name", "x (in)", *HEADER[2:]], *rows()], '"in"'),
        ([["name", "x (cm)", "y (mm)", *HEADER[3:]], *rows()], "mixes units"),
        ([HEADER[:4], *(row[:4] for row in rows())], "no orientations"),
        ([HEADER, *rows(), rows()[0]], "duplicate"),
        ([HEADER, ["a", 0, 0, 0, 0, 0, 0], *rows()], "line 2.*orientation"),
        ([[*HEADER, "baseline"], *rows(1, 50)], "baseline of 50 m"),
        ([[*HEADER, "basline"], *rows(1, 0.05)], 'call it "baseline"'),
    ],
)
def test_a_doubtful_sensor_table_is_refused(tmp_path, table, message):
    with pytest.raises(UserError, match=message):
        load_sensors(write_table(tmp_path / "a.csv", table))


def test_a_curved_source_surface_is_the_same_from_every_kind_of_file(tmp_path):
    np.save(tmp_path / "a.npy", CURVE.T)
    paths = [
        tmp_path / "a.npy",
        write_table(tmp_path / "a.txt", CURVE * 1000, " "),
        write_table(
            tmp_path / "a.csv", [["n", "Z", "X (cm)", "Y"], *([7, z, x, y] for x, y, z in CURVE * 100)]
        ),
        write_mat(tmp_path / "a.mat", {"model": {"pos": CURVE * 10, "tri": np.ones((4, 3)), "unit": "dm"}}),
    ]
    for path in paths:
        np.testing.assert_allclose(parse_source_space(str(path), ARRAY).points, CURVE, atol=1e-12)


def test_points_of_doubtful_size_are_refused(tmp_path):
    with pytest.raises(UserError, match="could be cm or mm"):
        read_points(write_table(tmp_path / "a.csv", CURVE * 200))
