"""Each array's fields are computed once in a process. They are most of what it costs to start a filter."""

import hashlib
import io
import pickle
import threading
from copy import deepcopy
from functools import cached_property, wraps

import mne
import numpy as np

from rtdssp.geometry import model
from rtdssp.geometry.subspace import SignalSubspace

#: Pure functions, and how many results of each are held. Those of the first and the last are tens of MB.
_PURE = {
    "sarvas": 40,
    "biot_savart": 40,
    "magnetic_dipole": 40,
    "rim_spaces": 99,
    "outer_places": 99,
    "_fields": 6,
}


def _content(argument):
    """Every saved copy of a recording has identifiers of its own."""
    if isinstance(argument, mne.Info):
        return {name: value for name, value in argument.items() if name not in ("file_id", "meas_id")}
    return argument


def _remembering(function, most):
    results, lock = {}, threading.Lock()

    @wraps(function)
    def remembered(*arguments):
        pickler = pickle.Pickler(content := io.BytesIO())
        pickler.fast = True  # so that equal values give equal bytes, whichever objects they share
        pickler.dump([_content(argument) for argument in arguments])
        key = hashlib.sha256(content.getbuffer()).digest()
        with lock:
            results[key] = results.pop(key) if key in results else function(*arguments)
            if len(results) > most:
                del results[next(iter(results))]  # the one that was used longest ago
            return deepcopy(results[key])

    return remembered


def _fingerprint(fields):
    return fields.shape, (fields @ np.cos(np.arange(fields.shape[1]))).tobytes()


def _shared(name, depends_on):
    """Return the subspace's property ``name``, computed once for equal fields."""
    compute, results = getattr(SignalSubspace, name).func, {}

    def remembered(subspace):
        if subspace._around is None:
            return compute(subspace)
        if (key := tuple(map(_fingerprint, depends_on(subspace)))) not in results:
            results[key] = compute(subspace)
        return deepcopy(results[key])

    shared = cached_property(remembered)
    shared.__set_name__(SignalSubspace, name)
    return shared


def remember_fields():
    """Reuse a result only for arguments of the same content, and give each caller a copy."""
    for name, most in _PURE.items():
        setattr(model, name, _remembering(getattr(model, name), most))
    SignalSubspace.brain = _shared("brain", lambda of: (of._sources, of._around.rim, of._around.remnants))
    SignalSubspace.outer = _shared("outer", lambda of: (of._around.outer,))
