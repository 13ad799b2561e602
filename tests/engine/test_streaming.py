"""The filter as a machine: determinism, inputs, controls and saved state."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import eigh, subspace_angles
from support.cases import slow
from support.meg import (
    PAPER,
    SFREQ,
    assert_cleaned,
    centred,
    eventful,
    eventful_output,
    leadfield,
    new_filter,
    relative_difference,
    scene,
    usual_output,
)

from rtdssp import StreamingDSSP
from rtdssp.engine.window import SlidingCovariance
from rtdssp.errors import UserError
from rtdssp.kernels import bands, covariance, guard, projection, subspace


def refresh(stream):
    nothing = np.zeros((0, 151))
    stream._install(stream._settled().refresh(nothing, nothing, 0, nothing))


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_output_does_not_depend_on_chunking(options):
    data = eventful()
    whole = eventful_output(**options)
    for length in (1, 37):
        stream = new_filter(**options)
        pieces = [
            stream.process(data[:, start : start + length]) for start in range(0, data.shape[1], length)
        ]
        np.testing.assert_array_equal(np.hstack(pieces), whole)


def test_output_depends_on_no_later_sample():
    data = scene().data
    changed = data.copy()
    changed[:, 1411:] *= -3
    np.testing.assert_array_equal(usual_output()[:, :1411], new_filter().process(changed[:, :1800])[:, :1411])


def test_looking_at_the_filter_does_not_change_it():
    data, watched = scene().data, new_filter()
    pieces = []
    for start, stop in pairwise(range(0, 3201, 100)):
        pieces.append(watched.process(data[:, start:stop]))
        assert watched.patterns.shape == (151, watched.rank) and watched.matrix.shape == (151, 151)
        assert (np.diff(watched.cosines) <= 0).all() and 0 < watched.threshold <= 1
    np.testing.assert_array_equal(np.hstack(pieces), usual_output())


def test_the_tracked_subspace_agrees_with_lapack_on_the_same_window():
    stream = new_filter(**PAPER)
    stream.process(scene("distant").data)
    window = stream._learner.window.total()
    for _ in range(60):  # the weakest of the twenty are noise, close together and slow to converge
        refresh(stream)
    parts = np.split(eigh(leadfield() @ leadfield().T)[1][:, ::-1], [PAPER["n_signal"]], axis=1)
    inside, outside = (
        basis @ vectors[:, -20:] / np.sqrt(values[-20:])
        for basis in parts
        for values, vectors in [eigh(basis.T @ window @ basis)]
    )
    turns, cosines, _ = np.linalg.svd(inside.T @ window @ outside)
    assert stream.rank == (cosines >= PAPER["threshold"]).sum() == 4
    np.testing.assert_allclose(stream.cosines[:4], cosines[:4], atol=1e-6)
    assert subspace_angles(stream.patterns, window @ inside @ turns[:, :4]).max() < 1e-5


def test_one_step_for_each_refresh_keeps_up_with_the_converged_subspace():
    stream = new_filter(**PAPER)
    assert_cleaned(stream.process(scene("distant").data), scene("distant"), gain=0.9)
    refresh(stream)
    tracked = stream.patterns
    for _ in range(60):
        refresh(stream)
    assert subspace_angles(tracked, stream.patterns).max() < 1e-3


def test_a_burst_leaves_no_rounding_error_in_the_window():
    rng, window = np.random.default_rng(0), SlidingCovariance(8, 1000)
    blocks = [rng.standard_normal((100, 8)) * (1e7 if number == 3 else 1) for number in range(40)]
    for block in blocks:
        window.add(block)
        window.close_block()
    last = np.vstack(blocks[-10:])
    assert window.n_samples == 1000
    np.testing.assert_allclose(window.total(), last.T @ last, atol=1e-9)


@pytest.mark.parametrize(
    "convert", [lambda x: np.round(x * 1e15).astype(np.int32), *slow(lambda x: x * 1e15, np.float32)]
)
def test_any_unit_and_number_type_gives_the_same_result(convert):
    data = scene("distant").data
    converted = convert(data)
    cleaned = new_filter().process(converted)
    assert cleaned.dtype == (np.float32 if converted.dtype == np.float32 else np.float64)
    factor = converted.std() / data.std()
    assert relative_difference(cleaned[:, 1000:] / factor, new_filter().process(data)[:, 1000:]) < 0.03


def test_no_input_makes_a_kernel_compile_again():
    kernels = [
        k
        for m in (bands, covariance, guard, projection, subspace)
        for k in vars(m).values()
        if hasattr(k, "signatures")
    ]
    stream, data = new_filter(), eventful()
    before = [len(kernel.signatures) for kernel in kernels]
    read_only = np.frombuffer(data[:, :50].T.tobytes()).reshape(-1, 151).T
    for chunk in (
        read_only,
        data[:, 50:150:2],
        data[:, :0],
        np.float32(data[:, 150:200]),
        data[:, 200:],
        data,
    ):
        assert stream.process(chunk).shape == chunk.shape
        assert len(stream.cosines) > 0
    stream.mark_bad(0)
    stream.freeze()
    new_filter(**PAPER).process(data)
    assert [len(kernel.signatures) for kernel in kernels] == before


def test_a_frozen_filter_is_its_matrix_until_it_resumes():
    vns, stream, fields = scene("vns", "neuromag306"), new_filter("neuromag306"), leadfield("neuromag306")
    stream.process(vns.data[:, :1300])
    stream.freeze()
    matrix, onset = stream.matrix, vns.data[:, 1300:1800]
    assert relative_difference(stream.process(onset)[:, 50:], matrix @ onset[:, 50:]) < 1e-6
    assert stream.frozen and np.array_equal(stream.matrix, matrix)
    assert np.linalg.norm(matrix @ fields - fields) < 0.1 * np.linalg.norm(fields)
    stream.resume()
    assert_cleaned(np.hstack([vns.truth[:, :1800], stream.process(vns.data[:, 1800:])]), vns, after=10.0)


def test_reset_forgets_everything():
    stream = new_filter()
    stream.process(eventful())
    stream.reset()
    np.testing.assert_array_equal(stream.process(scene().data), usual_output())


def test_in_a_hurry_refreshes_wait_and_cleaning_goes_on():
    distant, stream = scene("distant"), new_filter()
    first = stream.process(distant.data[:, :2400])
    stream.hurry = True
    assert_cleaned(np.hstack([first, stream.process(distant.data[:, 2400:])]), distant, after=12.0)
    assert stream.n_postponed >= 4  # at least one refresh a second was due


def test_new_offsets_after_a_gap_are_not_taken_for_a_source():
    quiet, stream = scene(None), new_filter()
    stream.process(quiet.data[:, :1600])
    stream.mark_gap()
    later = quiet.data[:, 1600:] + 1e-10 * np.random.default_rng(0).standard_normal((151, 1))
    assert relative_difference(stream.process(later), later) < 0.02 and stream.rank == 0


def test_a_saved_filter_cleans_from_the_first_sample_in_any_channel_order(tmp_path):
    distant, names = scene("distant"), [f"MEG {number}" for number in range(151)]
    teacher = new_filter(ch_names=names)
    teacher.process(distant.data)
    teacher.save(tmp_path / "filter.npz")
    pupil = StreamingDSSP(leadfield()[::-1], SFREQ, ch_names=names[::-1])
    pupil.load(tmp_path / "filter.npz")
    assert_cleaned(pupil.process(distant.data[::-1])[::-1], distant, after=0.0)
    unprepared = new_filter().process(distant.data)
    assert np.linalg.norm(centred(unprepared - distant.truth)) > 3 * np.linalg.norm(distant.truth)


def test_a_filter_file_of_version_1_loads(tmp_path):
    pattern = scene("border").interference[:, 5]
    np.savez(
        tmp_path / "v1.npz", format="rtdssp-filter", version=1, names=[str(n) for n in range(151)],
        patterns=[pattern], noise=np.full(151, 2.5e-27), seconds=10.0,
    )  # fmt: skip
    stream = new_filter()
    stream.load(tmp_path / "v1.npz")
    assert stream.rank == 1 and np.linalg.norm(stream.matrix @ pattern) < 1e-9 * np.linalg.norm(pattern)


def test_bad_filter_files_are_refused_and_nothing_is_overwritten(tmp_path):
    stream, path = new_filter(), tmp_path / "filter.npz"
    stream.process(scene().data[:, :300])
    stream.save(path)
    with pytest.raises(UserError, match="exists"):
        stream.save(path)
    with pytest.raises(UserError, match="lacks 155"):
        new_filter("neuromag306").load(path)
    np.savez(tmp_path / "newer.npz", **dict(np.load(path)) | {"version": 2})
    (tmp_path / "cut.npz").write_bytes(path.read_bytes()[:999])
    for name, cause in (
        ("newer.npz", "version 2"),
        ("cut.npz", "cannot read"),
        ("absent.npz", "cannot read"),
    ):
        with pytest.raises(UserError, match=cause):
            stream.load(tmp_path / name)


def test_bad_arguments_are_refused_with_their_cause():
    for call, cause in (
        (lambda: new_filter(sfreq=0), "sfreq"),
        (lambda: new_filter(window=0.01), "window"),
        (lambda: new_filter(ch_names=["a"]), "ch_names"),
        (lambda: new_filter().process(np.zeros((10, 151))), "151 channels"),
        (lambda: new_filter().mark_bad("nobody"), "nobody"),
    ):
        with pytest.raises(UserError, match=cause):
            call()


def test_too_few_sensors_bring_a_warning_and_keep_the_signal():
    with pytest.warns(UserWarning, match="too few"):
        stream = StreamingDSSP(leadfield()[::8], SFREQ)
    data = scene(None).data[::8]
    assert relative_difference(stream.process(data), data) < 0.05
