"""An update: a new filter with all that the samples' path needs, so that installing it is only copying."""

from dataclasses import dataclass

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.engine import tuning
from rtdssp.engine.background import Background
from rtdssp.engine.components import Components
from rtdssp.engine.denoiser import Denoiser, Design
from rtdssp.engine.stretches import Stretches
from rtdssp.kernels.layout import MOST_SPLIT
from rtdssp.kernels.subspace import whitener


@dataclass(frozen=True, eq=False)
class Usual:
    """What a cleaned sample looks like, for the guard."""

    energy: float
    outside_limit: float
    calibration_leak: float
    brain_is_seen: bool
    is_settled: bool  # sooner, a source that is not yet learned may pass for a bad channel


@dataclass(frozen=True, eq=False)
class Update:
    removed: Components
    is_adaptive: bool  # if not, the filter is a plain matrix
    n_samples: int  # that the patterns were fitted to
    contrasts: FloatArray  # each filter's quiet version, less itself
    noise: FloatArray  # the variance that sensor noise gives each time course
    power: FloatArray  # of each time course, lately
    is_on: FloatArray  # whether that is more than the background explains
    outside_basis: FloatArray  # spans the patterns in the outside metric
    design: Design
    usual: Usual | None  # None until the background is known
    doubtful: Stretches = ()  # since the last refresh, in seconds from this one's last sample


def prepare(
    removed: Components,
    recent: FloatArray,
    background: Background,
    denoiser: Denoiser,
    n_samples: int,
    is_adaptive: bool,
) -> Update:
    """Return the update that installs ``removed``. ``recent`` holds a few of the latest samples."""
    subspace = background.subspace
    if is_adaptive and len(removed) > 1 and len(recent):
        removed = removed.by_activity(recent, background.noise)
    quiet = Components.through(removed.patterns, background.quiet_precision) if is_adaptive else removed
    contrasts, noise = quiet.filters - removed.filters, background.noise_of(removed)
    leaked = background.signal * ((removed.filters @ subspace.root.T) ** 2).sum(axis=1)
    power = ((recent @ removed.filters.T) ** 2).sum(axis=0) / max(len(recent), 1)
    is_on = (power > tuning.CAUTION * (noise + leaked)) | (not is_adaptive or not len(recent))
    outside = subspace.outside(removed.patterns)
    basis = whitener(outside @ removed.patterns.T) @ outside
    split = np.arange(min(len(removed), MOST_SPLIT) * is_adaptive)
    design = denoiser.design(removed.pick(split), contrasts[split])
    usual = None
    if background.n_seen and len(recent) >= tuning.LEAST_INTERVAL:
        usual = _usual(removed.residual(recent) * subspace.healthy, basis, background)
    return Update(removed, is_adaptive, n_samples, contrasts, noise, power, is_on, basis, design, usual)


def _usual(cleaned: FloatArray, basis: FloatArray, background: Background) -> Usual:
    outside = background.subspace.outside.energies(cleaned) - ((cleaned @ basis.T) ** 2).sum(axis=1)
    tail = len(outside) / tuning.TAIL
    low, middle, high = np.sort(outside)[[int(tail), len(outside) // 2, int(len(outside) - tail)]]
    limit = max(tuning.OUTSIDE_MARGIN * middle + 2 * (high - low), tuning.FLOOR * background.energy)
    energy = float(np.sort((cleaned**2).sum(axis=1))[len(cleaned) // 2])
    is_settled = background.n_seen >= tuning.SETTLED
    return Usual(energy, limit, background.calibration_leak, background.brain_is_seen, is_settled)
