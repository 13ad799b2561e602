"""Cases of a parametrised test that the quick run leaves out."""

import pytest


def slow(*cases):
    """Mark each case, as in ``["ctf151", *slow("kit", "opm")]``. A tuple holds the arguments of one."""
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow) for case in cases
    ]
