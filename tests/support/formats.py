"""Small files in other programs' formats, written from the formats' descriptions."""

import json

import h5py
import mne
import numpy as np
from scipy.io import savemat

from support.service import sample


def sample_raw():
    """``sample()`` as MNE holds it: 151 CTF sensors and a counter."""
    channels = sample().info.channels
    info = mne.create_info([c.name for c in channels], sample().info.sfreq, [c.type for c in channels])
    for ch, channel in zip(info["chs"][:-1], channels, strict=False):
        ch.update(loc=np.array(channel.loc), coil_type=channel.coil_type)
    return mne.io.RawArray(sample().data.astype(float), info, verbose="error")


def write_table(path, rows, delimiter=","):
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), encoding="utf-8")
    return path


def write_mat(path, variables, version="5"):
    """Write dictionaries as structures and lists as cell arrays."""
    if version == "5":
        savemat(path, _with_cells(variables))
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _add_hdf5(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _with_cells(value):
    if isinstance(value, dict):
        return {name: _with_cells(item) for name, item in value.items()}
    if not isinstance(value, list):
        return value
    cells = np.empty(len(value), object)
    for k, item in enumerate(value):
        cells[k] = item
    return cells


def _add_hdf5(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            _add_hdf5(node, field, item)
    elif isinstance(value, list):
        pool = group.file.require_group("#refs#")
        references = [[_add_hdf5(pool, str(len(pool)), item).ref] for item in value]
        node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).astype(float).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def grad_of(sensors, unit="m"):
    return {
        "label": list(sensors.names),
        "coilpos": sensors.points * {"m": 1, "cm": 100, "mm": 1000}[unit],
        "coilori": sensors.normals,
        "tra": sensors.weights.toarray(),
        "unit": unit,
    }


def write_edf(path, names, counts, sfreq, unit):
    """Write whole seconds of integers, one count to the ``unit``, as EDF or BDF by the suffix."""
    is_bdf, n, n_records = path.suffix == ".bdf", len(names), counts.shape[1] // sfreq
    fields = [("X", 80), ("X", 80), ("01.01.20", 8), ("00.00.00", 8), (256 * (n + 1), 8)]
    fields += [
        ("24BIT" if is_bdf else "", 44),
        (n_records, 8),
        (1, 8),
        (n, 4),
        *((name, 16) for name in names),
    ]
    for field in [("", 80), (unit, 8), *[(-32768, 8), (32767, 8)] * 2, ("", 80), (sfreq, 8), ("", 32)]:
        fields += [field] * n
    header = "".join(str(text).ljust(width) for text, width in fields).encode()
    records = np.ascontiguousarray(counts.reshape(n, n_records, sfreq).swapaxes(0, 1), "<i4")
    samples = records.view("u1").reshape(-1, 4)[:, : 2 + is_bdf].tobytes()
    path.write_bytes((b"\xffBIOSEMI" if is_bdf else b"0       ") + header + samples)
    return path


def write_brainvision(path, names, data, sfreq, unit):
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "[Common Infos]",
        f"DataFile={path.stem}.eeg",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(names)}",
        f"SamplingInterval={1e6 / sfreq}",
        f"MarkerFile={path.stem}.vmrk",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "[Channel Infos]",
        *(f"Ch{k + 1}={name},,1,{unit}" for k, name in enumerate(names)),
    ]
    path.write_text("\n".join(lines) + "\n")
    markers = "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\nMk1=Comment,go,11,1,0\n"
    path.with_suffix(".vmrk").write_text(markers)
    path.with_suffix(".eeg").write_bytes(data.T.astype("<f4").tobytes())
    return path


def write_fil(folder, sensors, femtotesla, sfreq):
    header = ["name", "Px", "Py", "Pz", "Ox", "Oy", "Oz"]
    values = np.hstack([sensors.positions * 1000, sensors.orientations])
    rows = [[name, *row] for name, row in zip(sensors.names, values, strict=True)]
    write_table(folder / "run_positions.tsv", [header, *rows], "\t")
    rows = [[name, "MEGMAG", "fT", "good"] for name in sensors.names]
    write_table(folder / "run_channels.tsv", [["name", "type", "units", "status"], *rows], "\t")
    (folder / "run_meg.json").write_text(json.dumps({"SamplingFrequency": sfreq, "PowerLineFrequency": 50}))
    (folder / "run_meg.bin").write_bytes(femtotesla.T.astype(">f4").tobytes())
    return folder / "run_meg.bin"


def write_artemis(folder, femtotesla, sfreq):
    main = dict.fromkeys(("Temporal Filter Active?", "Decimation Active?", "Spatial Filter Active?"), "FALSE")
    main |= dict.fromkeys(("Subject ID", "Purpose", "Notes", "Project Name"), "1") | {
        "DAQ Sample Rate": sfreq
    }
    for coil in range(1, 5):
        main |= {f"Head Tracking Channel {coil}": "OFF", f"Head Tracking Frequency {coil}": 0}
    lines = ["<start main header>", *(f"{key}\t{value}" for key, value in main.items()), "<end>"]
    lines += ["<start per channel header>"]
    lines += [f"MEG_{k + 1:03d}\t1\t1\t1\t1\t1\tFALSE" for k in range(len(femtotesla))]
    lines += ["<end>", "<start length>", str(femtotesla.shape[1]), "<end>"]
    (folder / "Artemis_Data_run.txt").write_text("\n".join(lines) + "\n")
    (folder / "Artemis_Data_run.bin").write_bytes(femtotesla.T.astype(">f4").tobytes())
    return folder / "Artemis_Data_run.bin"
