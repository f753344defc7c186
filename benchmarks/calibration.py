"""`calibrate` over drawn sites: `python -m benchmarks.calibration [SITES] [ROW ...]`."""

import sys
from typing import Any

import numpy as np
import torch

import unfolded
from benchmarks.multipath import table
from benchmarks.ofdm import BAND, OF_USERS

POSES = {"ris_position_error": 0.05, "ris_angle_error_deg": 1}
HARDWARE = {"phase_error_deg": 20, "gain_error_db": 1, "element_response": "varactor", "antenna_phase_error_deg": 10}
WALK = {"surveyed_points": 12}
ROWS = {
    "perfect-uncalibrated": {},
    "perfect": WALK,
    "poses-stated": POSES,
    "poses": WALK | POSES,
    "survey-1-cm": WALK | POSES | {"survey_error": 0.01},
    "everything": WALK | POSES | HARDWARE,
    "far-off": WALK | HARDWARE | {"ris_position_error": 0.3, "ris_angle_error_deg": 5},
    "estimated-h": WALK | POSES | HARDWARE | {"channel": "estimated"},
    "wide": WALK | POSES | HARDWARE | BAND,
    "reflections": WALK | POSES | HARDWARE | {"user_paths": 3},
}
LATER_FRAMES = 10


@torch.no_grad()
def samples(options: dict[str, Any], sites: int) -> dict[str, np.ndarray]:
    """One row for each site, with the scores of its later frames."""
    parts = []
    for site in range(sites):
        task = unfolded.make_task("multi_user", hardware_seed=site, **options)
        batch = task.frames(range(site * LATER_FRAMES, (site + 1) * LATER_FRAMES))
        parts.append(task.score(batch, unfolded.make_receiver()(*batch.inputs)))
    return {name: torch.stack([part[name].flatten() for part in parts]).double().numpy() for name in parts[0]}


def main(sites: str = "20", *rows: str) -> None:
    if unknown := set(rows) - set(ROWS):
        sys.exit(f"error: no row is called {', '.join(unknown)}. Choose from: {', '.join(ROWS)}.")
    table(ROWS, OF_USERS, int(sites), rows or list(ROWS), samples)


if __name__ == "__main__":
    main(*sys.argv[1:])
