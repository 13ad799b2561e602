"""Settings for every test: LSL stays on loopback, and real recordings are found or skipped."""

import gc
import os
import tempfile
from pathlib import Path

import pytest
from support.geometry import remember_fields
from threadpoolctl import threadpool_limits

from rtdssp.streams.loopback import confine_lsl

# Before any test module is imported, since liblsl reads its settings once. Child processes inherit them.
_LSL_FOLDER = tempfile.TemporaryDirectory(prefix="rtdssp-tests-")
confine_lsl(Path(_LSL_FOLDER.name))
remember_fields()


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Parallel workers that each start a thread for every core are many times slower."""
    import scipy.linalg  # noqa: F401 (loads SciPy's BLAS and NumPy's, so that both are limited)

    with threadpool_limits(1):
        yield


def pytest_sessionstart(session):
    """Before the whole suite, compile the kernels once, so that no test and no worker waits for that."""
    config = session.config
    if config.args_source != pytest.Config.ArgsSource.ARGS and not hasattr(config, "workerinput"):
        from rtdssp.engine.streaming import warm_up

        warm_up()


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all that has been imported


def pytest_unconfigure():
    _LSL_FOLDER.cleanup()


@pytest.fixture(scope="session")
def recordings():
    """The folder of public recordings."""
    if not os.environ.get("RTDSSP_TEST_DATA"):
        pytest.skip("RTDSSP_TEST_DATA is not set")
    return Path(os.environ["RTDSSP_TEST_DATA"])


@pytest.fixture
def unrendered(monkeypatch):
    """For tests of a report's words. Its figures are made but not rendered, which takes seconds."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, file, **options: file.write(b"<svg/>"))


@pytest.fixture(params=["lsl", "zmq"])
def transport(request):
    return request.param
