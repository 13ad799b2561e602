"""The learner's thread changes when the work is done, and nothing else."""

import threading

import numpy as np
import pytest
from support.cases import slow
from support.meg import PAPER, SFREQ, assert_cleaned, eventful, eventful_output, leadfield, new_filter, scene

from rtdssp import StreamingDSSP
from rtdssp.engine.learner import Learner
from rtdssp.engine.threaded import ThreadedDSSP


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
@pytest.mark.parametrize("n_chunks", [1600, *slow(1)])
def test_output_does_not_depend_on_when_the_learning_is_done(options, n_chunks):
    data, stream = eventful(), ThreadedDSSP(leadfield(), SFREQ, **options)
    pieces = [stream.process(chunk) for chunk in np.split(data, n_chunks, axis=1)]
    np.testing.assert_array_equal(np.hstack(pieces), eventful_output(**options))


def test_controls_and_looks_between_any_two_chunks_change_no_bit(tmp_path):
    def run(stream, look):
        path, pieces = tmp_path / f"{look}.npz", []
        controls = {
            31: lambda: stream.mark_bad(5), 47: lambda: stream.mark_good(5), 60: stream.mark_gap,
            281: stream.freeze, 300: stream.resume, 400: lambda: stream.save(path),
            450: lambda: StreamingDSSP.reset(stream), 500: lambda: stream.load(path),
        }  # fmt: skip
        for number, chunk in enumerate(np.split(eventful(), 640, axis=1)):
            pieces.append(stream.process(chunk))
            controls.get(number, lambda: None)()
            if look and number % 7 == 0:
                assert stream.findings()().kept.median == stream.kept and (stream.cosines <= 1).all()
        return np.hstack(pieces)

    np.testing.assert_array_equal(run(ThreadedDSSP(leadfield(), SFREQ), True), run(new_filter(), False))


def test_no_refresh_runs_on_the_samples_thread(monkeypatch):
    distant, stream, threads, refresh = (
        scene("distant"),
        ThreadedDSSP(leadfield(), SFREQ),
        [],
        Learner.refresh,
    )
    monkeypatch.setattr(Learner, "refresh", lambda *a: threads.append(threading.get_ident()) or refresh(*a))
    assert_cleaned(stream.process(distant.data), distant)
    assert len(threads) > 16 and threading.get_ident() not in threads


def test_the_learners_error_reaches_the_caller(monkeypatch):
    stream = ThreadedDSSP(leadfield(), SFREQ)
    monkeypatch.setattr(Learner, "add", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        stream.process(scene().data)
