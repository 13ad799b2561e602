"""Simulated recordings in the vendors' own formats, to stand in for the real ones."""

import struct

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from rtdssp.geometry.builtin import builtin_sensors

#: The nasion and the ears in CTF's head frame, in metres, and where that head is in the dewar.
COILS = np.array([[0.105, 0, 0], [0.004, 0.076, 0], [-0.004, -0.076, 0]])
_TURN, _SHIFT = Rotation.from_euler("zy", [42, 6], degrees=True), np.array([-0.005, -0.004, -0.255])


def ctf_dataset(folder, n_times=600, sfreq=600.0, nod=0.0, located=True, clock=False):
    """Write a dataset of 60 sensors at third order. Halfway through, the head nods by ``nod`` degrees."""
    rng = np.random.default_rng(0)
    height = np.linspace(0.05, 0.98, 60)
    around = 2.4 * np.arange(60)
    normals = np.column_stack([np.sqrt(1 - height**2) * f(around) for f in (np.cos, np.sin)] + [height])
    channels = [("UPPT001", 11, 1.0, np.zeros(3), np.zeros(3))]
    channels += [(f"BG{k + 1}-4304", 0, 4e14, np.array([0.02, 0.01, 0.05]), normals[9 * k]) for k in range(3)]
    channels += [
        (f"MLC{k + 11}-4304", 5, 3e15 * (-1) ** k, 0.115 * normal - [0, 0, 0.215], normal)
        for k, normal in enumerate(normals)
    ]
    channels += [("EEG001", 9, 2e9, np.array([-0.09, 0.03, 0.07]), np.zeros(3))]
    channels += [("SCLK01-177", 17, 12_000.0, np.zeros(3), np.zeros(3))] * clock
    channels += [(f"HLC00{c}{a}-4302", 13, 1e6, np.zeros(3), np.zeros(3)) for c in "123" for a in "123"]

    res4 = bytearray(1844)
    res4[:7], res4[778:783], res4[1033:1044] = b"MEG42RS", b"09:36", b"29-Apr-2013"
    res4[1392:1405], res4[1712:1720] = b"Erika Example", b"HN123456"  # the run's title, and the subject
    struct.pack_into(">ihxxddh", res4, 1288, n_times, len(channels), sfreq, n_times / sfreq, 1)
    res4 += struct.pack(">hdiih", 1, 150.0, 1, 1, 0)  # one filter, a low-pass
    res4 += b"".join(name.encode().ljust(32, b"\0") for name, *_ in channels)
    for _, kind, gain, place, normal in channels:
        record = bytearray(1328)
        struct.pack_into(">h6xddd8xhh", record, 0, kind, gain / 2**20, 2**20, 1, 1, 3 * (kind == 5))
        struct.pack_into(">3d8x3d", record, 48, *100 * place, *normal)
        if located:
            in_head = 100 * _TURN.inv().apply(place - _SHIFT), _TURN.inv().apply(normal)
            struct.pack_into(">3d8x3d", record, 688, *in_head[0], *in_head[1])
        res4 += record
    res4 += struct.pack(">h", 60)
    references = b"".join(name.encode().ljust(31, b"\0") for name, *_ in channels[1:4]).ljust(1550, b"\0")
    for name, *_ in channels[4:64]:
        weights = np.pad(1e-3 * rng.standard_normal(3), (0, 47)).astype(">f8").tobytes()
        res4 += name.encode().ljust(32, b"\0") + b"G3BR" + struct.pack(">4xh", 3) + references + weights

    counts = rng.normal(0, 500, (len(channels), n_times))
    counts[0] = 0
    counts[0, 100:110], counts[0, 300:310] = 3, 7
    if clock:  # as on a real system, it counts at 12 kHz and has run for hours
        counts[-10] = 198_511_060 + np.arange(n_times) * 12_000 / sfreq
    later = Rotation.from_euler("y", nod, degrees=True).apply(COILS)
    for start, coils in ((0, COILS), (n_times // 2, later)):
        counts[-9:, start:] = 1e6 * (_TURN.apply(coils) + _SHIFT).reshape(9, 1)

    dataset = folder / "simulated.ds"
    dataset.mkdir()
    (dataset / "simulated.res4").write_bytes(res4)
    (dataset / "simulated.meg4").write_bytes(b"MEG41CP\0" + np.rint(counts).astype(">i4").tobytes())
    (dataset / "simulated.hc").write_text(
        "".join(
            f"measured {name} coil position relative to {frame} (cm):\n"
            + "".join(f"\t{axis} = {100 * value:.6f}\n" for axis, value in zip("xyz", place, strict=True))
            for frame, places in (("dewar", _TURN.apply(COILS) + _SHIFT), ("head", COILS))
            for name, place in zip(("nasion", "left ear", "right ear"), places, strict=True)
        )
    )
    return dataset


def neuromag_info(sfreq=600.0, tones=(83.0, 143.0, 203.0, 263.0), n_sensors=306):
    """Return an ``mne.Info`` with a head, its four HPI coils and their first fit, and a projector."""
    fiff = mne.io.constants.FIFF
    sensors = builtin_sensors("neuromag306").pick(np.arange(n_sensors))
    info = mne.create_info([*sensors.names, "STI101"], sfreq, [*sensors.types, "stim"])
    for ch, loc, coil_type in zip(info["chs"], sensors.locs, sensors.coil_types, strict=False):
        ch.update(loc=loc.copy(), coil_type=int(coil_type), coord_frame=fiff.FIFFV_COORD_DEVICE)
    coils = np.array([[-0.07, 0, 0.03], [-0.035, 0.08, 0.06], [0.04, 0.078, 0.06], [0.07, -0.01, 0.035]])
    info.set_montage(
        mne.channels.make_dig_montage(
            nasion=[0, 0.1, 0], lpa=[-0.075, 0, 0], rpa=[0.075, 0, 0], hpi=coils, coord_frame="head"
        )
    )
    to_head = np.eye(4)
    to_head[:3, :3], to_head[:3, 3] = Rotation.from_euler("x", 5, degrees=True).as_matrix(), (0.002, 0, 0.05)
    head = mne.Transform("meg", "head", to_head)
    fitted = mne.transforms.apply_trans(np.linalg.inv(to_head), coils)
    points = [
        {"kind": fiff.FIFFV_POINT_HPI, "ident": k + 1, "r": r, "coord_frame": 0} for k, r in enumerate(fitted)
    ]
    names = list(sensors.names)
    vector = {"nrow": 1, "ncol": len(names), "row_names": None, "col_names": names}
    vector["data"] = np.full((1, len(names)), len(names) ** -0.5, np.float32)
    entries = {
        "dev_head_t": head,
        "line_freq": 50.0,
        "projs": [mne.Projection(data=vector, desc="uniform")],
        "hpi_meas": [{"hpi_coils": [{"number": k + 1, "coil_freq": tone} for k, tone in enumerate(tones)]}],
        "hpi_results": [{"dig_points": points, "order": np.arange(1, 5), "coord_trans": head}],
    }
    return mne.Info({**info, **entries, **({} if tones else {"hpi_meas": []})})


def noise(info, seconds):
    sizes = [{"mag": 5e-14, "grad": 2e-12}.get(kind, 0) for kind in info.get_channel_types()]
    data = np.random.default_rng(0).standard_normal((len(sizes), round(seconds * info["sfreq"])))
    return mne.io.RawArray(data * np.array(sizes)[:, None], info, verbose="error")


def neuromag_file(folder):
    raw = noise(neuromag_info(tones=()), 1.0)
    raw.info["bads"] = [raw.ch_names[5]]
    raw.set_meas_date(1_400_000_000)
    raw.save(folder / "simulated_raw.fif", verbose="error")
    return folder / "simulated_raw.fif"
