"""Each array's fields are computed once in a process. They are most of what it costs to start a filter."""

import hashlib
import io
import pickle
from copy import deepcopy
from functools import wraps

import mne

from rtdssp.geometry import model

_PURE = ("sarvas", "biot_savart", "magnetic_dipole", "rim_spaces", "outer_places")


def _content(argument):
    """Every saved copy of a recording has identifiers of its own."""
    if isinstance(argument, mne.Info):
        return {name: value for name, value in argument.items() if name not in ("file_id", "meas_id")}
    return argument


def _remembering(function):
    results = {}

    @wraps(function)
    def remembered(*arguments):
        pickler = pickle.Pickler(content := io.BytesIO())
        pickler.fast = True  # so that equal values give equal bytes, whichever objects they share
        pickler.dump([_content(argument) for argument in arguments])
        if (key := hashlib.sha256(content.getbuffer()).digest()) not in results:
            results[key] = function(*arguments)
        return deepcopy(results[key])

    return remembered


def remember_fields():
    """Reuse a result only for arguments of the same content, and give each caller a copy."""
    for name in _PURE:
        setattr(model, name, _remembering(getattr(model, name)))
