"""Time to reconstruct one spinal image with RENS, on one core.

Target: under 100 ms for 825 voxels, with the lead field's preparation and the cleaning filter included.
"""

import argparse
import sys
import timeit

import numpy as np
from threadpoolctl import threadpool_limits

import rtdssp
from rtdssp.simulate.msg import SOURCE_PLANE, TIMES, msg_average

TARGET = 0.1


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    leadfield = rtdssp.make_leadfield("msg120", SOURCE_PLANE)
    result = rtdssp.dssp(msg_average().data, leadfield)
    sample, rens = result.cleaned[:, np.isclose(TIMES, 0.005)], rtdssp.rens
    with threadpool_limits(1):
        times = timeit.repeat(lambda: rens(sample, leadfield, matrix=result.matrix), number=1, repeat=41)[1:]
    median = float(np.median(times))
    print(
        f"RENS, {leadfield.shape[1] // 3} voxels, {len(leadfield)} channels: median {1e3 * median:.0f} ms, "
        f"range {1e3 * min(times):.0f} to {1e3 * max(times):.0f} ms (target: under {1e3 * TARGET:.0f} ms)"
    )
    return int(median >= TARGET)


if __name__ == "__main__":
    sys.exit(main())
