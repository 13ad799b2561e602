"""Untuned ``dssp`` on simulated spinal averages, against the paper's best setting picked with the truth.

Rewrites its tables in docs/quality.md.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from papers.page import refreshed, spread, table
from threadpoolctl import threadpool_limits

from rtdssp import dssp, make_leadfield
from rtdssp.simulate.msg import SOURCE_PLANE, msg_average
from rtdssp.simulate.scene import Scene
from rtdssp.simulate.scores import paper_options
from rtdssp.simulate.stimulus_artifacts import ARTIFACTS

PAGE = Path(__file__).resolve().parents[1] / "docs" / "quality.md"
LEADFIELD = make_leadfield("msg120", SOURCE_PLANE)
GRID = [
    (z, 20, 20, t) for z, t in itertools.product((12, 16, 20, 26, 32, 38, 46), (0.8, 0.9, 0.95, 0.99, 0.999))
]
FIXED = paper_options(LEADFIELD)
SEEDS = range(5)


def errors(scene: Scene, options: tuple = ()) -> np.ndarray:
    """Return the error against signal plus noise, and against the signal alone."""
    cleaned = dssp(scene.data, LEADFIELD, *options).cleaned
    return np.array([np.linalg.norm(cleaned - x) / np.linalg.norm(x) for x in (scene.truth, scene.signal)])


def trials_to_match(artifact: str, seed: int) -> int:
    """Return the fewest trials with which we are as near the signal as the fixed setting is at 2,000."""
    goal = errors(msg_average(2000, artifact, seed=seed), FIXED)[1]
    counts = np.geomspace(25, 6400, 33).round().astype(int).tolist()
    return next((n for n in counts if errors(msg_average(n, artifact, seed=seed))[1] <= goal), counts[-1])


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = []
    with threadpool_limits(1):
        for artifact in ARTIFACTS:
            cells = [artifact]
            for n_trials in (200, 2000, 20_000):
                scenes = [msg_average(n_trials, artifact, seed=seed) for seed in SEEDS]
                cells.append(spread([errors(s)[0] / min(errors(s, o)[0] for o in GRID) for s in scenes]))
            rows.append([*cells, spread([trials_to_match(artifact, seed) for seed in SEEDS], 0)])
    print(
        text := table(
            ["Artifact", "200 trials", "2,000", "20,000", "Trials to match the paper's 2,000"], rows
        )
    )
    PAGE.write_text(refreshed(PAGE.read_text(encoding="utf-8"), {"averages": text}), encoding="utf-8")


if __name__ == "__main__":
    main()
