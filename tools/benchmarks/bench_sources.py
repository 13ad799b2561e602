"""How far MNE's source analysis moves a simulated spike, after each way of cleaning (docs/sources.md)."""

import argparse
import warnings
from collections import defaultdict

import mne
import numpy as np

import rtdssp
from rtdssp.cli.scenes import scene_recording
from rtdssp.geometry.builtin import builtin_sensors
from rtdssp.recordings.fif_info import measurement_info
from rtdssp.simulate.patient import CENTRE, FOCUS, patient_scene

GRID = 8.0  # mm
FOCI = (
    FOCUS,
    (0.04, 0.04, 0.02),
    (0.03, -0.04, 0.08),
    (-0.05, 0.02, 0.02),
    (0, 0.05, 0.08),
    (0.06, -0.01, 0.05),
)


def places(raw, room, forward, sphere):
    """Return where a dipole fit, LCMV, dSPM and a dipole fit whitened by ``room`` put the averaged spike."""
    epochs = mne.Epochs(raw, tmin=-0.7, tmax=0.2, baseline=(None, -0.1), preload=True)
    noise, active = (mne.compute_covariance(epochs, tmin=a, tmax=b) for a, b in ((None, -0.1), (-0.05, 0.2)))
    peak = epochs.average().crop(0, 0)
    lcmv = mne.beamformer.make_lcmv(
        peak.info, forward, active, noise_cov=noise, pick_ori="max-power", reduce_rank=True
    )
    inverse = mne.minimum_norm.make_inverse_operator(peak.info, forward, noise)
    images = mne.beamformer.apply_lcmv(peak, lcmv), mne.minimum_norm.apply_inverse(peak, inverse)
    first, last = (
        mne.fit_dipole(peak, each, sphere)[0].pos[0] for each in (noise, mne.compute_raw_covariance(room))
    )
    return np.array([first, *(forward["source_rr"][np.abs(image.data).argmax()] for image in images), last])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arrays", nargs="+", default=["neuromag306", "ctf275"])
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    sphere, shifts = mne.make_sphere_model(CENTRE, None), defaultdict(list)
    space = mne.setup_volume_source_space(pos=GRID, sphere=(*CENTRE, 0.08), exclude=20.0)
    for array in parser.parse_args().arrays:
        for seed, focus in enumerate(FOCI):
            scene = patient_scene(builtin_sensors(array), sfreq=200.0, seconds=60.0, focus=focus, seed=seed)
            info = measurement_info(scene_recording(array, scene).info)
            forward = mne.make_forward_solution(info, None, space, sphere)

            def raw_of(data, info=info, scene=scene):
                return mne.io.RawArray(data, info).set_annotations(mne.Annotations(scene.spikes, 0, "spike"))

            fitted, room = rtdssp.fit(raw := raw_of(scene.data)), raw_of(scene.noise[:, ::-1])
            ways = {
                "`apply(raw, ssp=True)`": (
                    fitted.apply(raw, ssp=True),
                    fitted.apply(room, ssp=True),
                    forward,
                ),
                "`apply(raw)` and `apply(forward)`": tuple(map(fitted.apply, (raw, room, forward))),
                "`clean(raw)`": (rtdssp.clean(raw), room, forward),
                "`matrix @ data` in a new `Raw`": (
                    *(raw_of(fitted.matrix @ x.get_data()) for x in (raw, room)),
                    forward,
                ),
                "No cleaning": (raw, room, forward),
            }
            reference = places(raw_of(scene.truth), room, forward, sphere)
            for name, way in ways.items():
                shifts[name].append(1e3 * np.linalg.norm(places(*way, sphere) - reference, axis=1))
    print("| After | Dipole fit | LCMV | dSPM | Dipole fit, empty-room covariance |\n|---|---|---|---|---|")
    for name, found in shifts.items():
        print(f"| {name} |", *(f"{np.median(mm):.1f} ({mm.max():.1f}) |" for mm in np.transpose(found)))


if __name__ == "__main__":
    main()
