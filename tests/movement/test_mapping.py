"""The matrix between two poses, on fields from MNE's forward model."""

import mne
import numpy as np
import pytest
from support.ctf import ctf_raw, with_entries
from support.heads import SEATED, seated
from support.moving import IN_CTF, at, brain_fields, ctf_info, moved, slumped

from rtdssp.geometry import source_space
from rtdssp.geometry.sensors import Sensors
from rtdssp.movement.mapping import Mapping, projector_of
from rtdssp.simulate.arrays import kit_like


def kit_info():
    sensors = kit_like()
    info = mne.create_info(list(sensors.names), 200.0, "mag")
    for ch, loc, coil_type in zip(info["chs"], sensors.locs, sensors.coil_types, strict=True):
        ch.update(loc=loc, coil_type=int(coil_type))
    return at(info, mne.transforms.translation(0, 0.012, 0.045))


def graded_info():
    """The references are so near that they see the brain, and the grade changes its field."""
    info = at(ctf_raw(grade=1).info, IN_CTF)
    for ch in info["chs"][-3:]:
        ch["loc"][2] -= 0.14
    return info


def mapping_of(info, projector=None):
    sensors = Sensors.from_info(info)
    points = source_space.fitted(sensors, info).points
    return Mapping(sensors, points, info["dev_head_t"]["trans"], projector)


def brought_back(mapping, pose, fields, good=None):
    good = np.ones(len(fields), bool) if good is None else good
    weights = mapping.weights[:, None]
    return fields + mapping.correction(pose, good)[0] @ (weights * fields) / weights


def miss(mapping, fields, truth):
    weights = mapping.weights[:, None]
    return np.linalg.norm(weights * (fields - truth)) / np.linalg.norm(weights * truth)


@pytest.mark.parametrize("make", [lambda: seated("neuromag", pose=SEATED), ctf_info, graded_info, kit_info])
def test_the_field_of_a_moved_brain_is_brought_back(make):
    info = make()
    mapping, seat = mapping_of(info), info["dev_head_t"]["trans"]
    at_rest, now = (brain_fields(info, pose) for pose in (seat, slumped(seat)))
    assert miss(mapping, now, at_rest) > 0.3
    assert miss(mapping, brought_back(mapping, slumped(seat), now), at_rest) < 0.1


def test_data_keeps_the_projectors_that_were_applied_to_it():
    info = ctf_info()
    at_rest, now = (brain_fields(info, pose) for pose in (IN_CTF, slumped(IN_CTF)))
    vector = np.linalg.svd(at_rest)[0][:, :1].T
    data = {"nrow": 1, "ncol": 151, "row_names": None, "col_names": info.ch_names, "data": vector}
    info = with_entries(info, projs=[mne.Projection(data=data, desc="strongest", active=True)])
    mapping, ssp = mapping_of(info, projector_of(info.ch_names, info)), np.eye(151) - vector.T @ vector
    back = brought_back(mapping, slumped(IN_CTF), ssp @ now)
    assert abs(vector @ back).max() < 1e-6 * abs(back).max()
    assert miss(mapping, back, ssp @ at_rest) < miss(mapping, ssp @ now, ssp @ at_rest) / 2


def test_a_head_at_the_destination_needs_no_correction():
    matrix, noise = mapping_of(ctf_info()).correction(IN_CTF, np.ones(151, bool))
    assert not matrix.any() and noise == pytest.approx(1)


def test_a_bad_channel_spoils_no_other():
    mapping, good = mapping_of(ctf_info()), np.arange(151) != 40
    at_rest, now = (brain_fields(ctf_info(), pose) for pose in (IN_CTF, slumped(IN_CTF)))
    now[40] = 1000 * now.max()
    back = brought_back(mapping, slumped(IN_CTF), now, good)
    assert (back[40] == now[40]).all()
    assert np.linalg.norm((back - at_rest)[good]) < 0.1 * np.linalg.norm(at_rest)


@pytest.mark.parametrize("down", [0.005, 0.04])
def test_the_stated_growth_of_the_noise_is_what_white_noise_shows(down):
    mapping, pose = mapping_of(ctf_info()), moved(IN_CTF, down=down)
    noise = np.random.default_rng(0).standard_normal((151, 2000))
    stated = mapping.correction(pose, np.ones(151, bool))[1]
    assert brought_back(mapping, pose, noise).std() == pytest.approx(stated, rel=0.02)
