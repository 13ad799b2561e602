"""The streaming filter, run over a scene as the service would."""

import numpy as np

import rtdssp
from rtdssp.arrays import FloatArray
from rtdssp.methods.result import Result
from rtdssp.simulate.scene import Scene


def streamed(scene: Scene, leadfield: FloatArray, moment: int) -> Result:
    """Return the untuned filter's whole output, with its rank and matrix at the sample ``moment``."""
    stream, data = rtdssp.StreamingDSSP(leadfield, scene.sfreq), scene.data
    before = stream.process(data[:, :moment])
    state = stream.cosines, stream.rank, stream.matrix
    return Result(np.hstack([before, stream.process(data[:, moment:])]), *state)
