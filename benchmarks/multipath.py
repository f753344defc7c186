"""`refined` with reflections and other effects together: `python -m benchmarks.multipath [FRAMES] [ROW ...]`.

It uses only what every release has, so PYTHONPATH may name another checkout to compare with.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import unfolded
from tests.scenes import FACADE, FOUR_WALLS, HALL, mirror_scene
from unfolded.evaluation.statistics import interval
from unfolded.tensors import chunks

BLOCKS = {
    "32": {"slots": 32},
    "16": {"slots": 16},
    "64-beams": {"slots": 64, "phase_design": "beams"},
    "64-learned": {"slots": 64, "phase_design": "learned"},
    "48-direct-offsets": {"slots": 48, "direct_path_db": 10, "frequency_offset": 0.3},
}
ROWS = {
    f"{name}-{block}": {"snr_db": 15, **options, **paths}
    for block, options in BLOCKS.items()
    for name, paths in (("single", {}), ("rician", {"user_paths": 3, "rician_k_db": 10}))
}
ROWS |= {
    f"etoile-{slots}-{design}": {"scenario": "etoile", "slots": slots, "phase_design": design}
    for slots in (32, 64, 256)
    for design in ("random", "learned")
}
ROWS |= {"facade": {"walls": FACADE}, "four-walls": {"walls": FOUR_WALLS}, "hall": {"walls": HALL}}
METRICS = (
    unfolded.Metric("median error (cm)", "", "cm", "median"),
    unfolded.Metric("over 1 m (%)", "", "far", "rate"),
    unfolded.Metric("reliable (%)", "", "reliable", "rate"),
    unfolded.Metric("of those, outside 99.9% (%)", "", "overconfident", "rate", is_partial=True),
    unfolded.Metric("inside 95% (%)", "", "covered", "rate"),
)


@torch.no_grad()
def measure(row: str, frames: int, folder: Path) -> None:
    options, receiver = dict(ROWS[row]), unfolded.make_receiver()
    if "walls" in options:
        np.savez(folder / f"{row}.npz", **mirror_scene(options.pop("walls")))
        options["traced"] = str(folder / f"{row}.npz")
    task = unfolded.make_task("multi_user", **options)
    batches = map(task.frames, chunks(frames, task.batch_size(models=[receiver])))
    parts = [task.score(batch, receiver(*batch.inputs)) for batch in batches]
    found = {name: torch.cat([part[name] for part in parts]).double().numpy() for name in parts[0]}
    found |= {"cm": 100 * found["error"], "far": (found["error"] > 1) * 1.0}
    cells = []
    for metric in METRICS:
        value, unit = interval(metric, found[metric.sample]), 100 if metric.reduce == "rate" else 1
        cells.append(f"{unit * value.estimate:.3g} [{unit * value.low:.3g}, {unit * value.high:.3g}]")
    print(f"| {row} | {' | '.join(cells)} |", flush=True)


def main(frames: str = "200", *rows: str) -> None:
    if unknown := set(rows) - set(ROWS):
        sys.exit(f"error: no row is called {', '.join(unknown)}. Choose from: {', '.join(ROWS)}.")
    print(f"| over {frames} frames | {' | '.join(metric.name for metric in METRICS)} |")
    with tempfile.TemporaryDirectory() as folder:
        for row in rows or ROWS:
            measure(row, int(frames), Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
