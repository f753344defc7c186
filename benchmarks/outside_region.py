"""What a user outside the region pays for designed phases: `python -m benchmarks.outside_region [FRAMES]`.

The first user stands some metres beyond the region's side of least y, and the other five inside it.
"""

import functools
import sys

import numpy as np
import torch

import unfolded
from unfolded.evaluation.statistics import interval

METRES, BATCH = (0, 5, 10, 20), 25
SCENARIO = unfolded.load_scenario("wide", slots=64)


def positions(rng: np.random.Generator, metres: float) -> np.ndarray:
    low, high = np.transpose(SCENARIO.user_region)
    drawn = rng.uniform(low, high, (len(SCENARIO.codebook), 3))
    drawn[0, 1] = low[1] - metres
    return drawn


@torch.no_grad()
def main(frames: int = 100) -> None:
    receivers = {"random": unfolded.make_receiver("refined"), "learned": unfolded.load_model("phase_design")}
    for metres in METRES:
        for design, receiver in receivers.items():
            where = functools.partial(positions, metres=metres)
            task = unfolded.make_task("multi_user", scenario=SCENARIO, phase_design=design, positions=where)
            batches = (task.frames(range(start, min(start + BATCH, frames))) for start in range(0, frames, BATCH))
            scores = [task.score(batch, receiver(*batch.inputs)) for batch in batches]
            for metric in (metric for metric in task.metrics if metric.name in ("median_error_m", "lost")):
                samples = torch.cat([score[metric.sample] for score in scores]).double().numpy()
                for who, users in (("outside", samples[:, :1]), ("the others", samples[:, 1:])):
                    found = interval(metric, users)
                    print(
                        f"{metres} m, {design}, {who}: {metric.name} {found.estimate:.3g} "
                        f"[{found.low:.3g}, {found.high:.3g}] over {frames} frames"
                    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
