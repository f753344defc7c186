"""`refined` with reflections and other effects together: `python -m benchmarks.multipath [FRAMES] [ROW ...]`.

It uses only what every release has, so PYTHONPATH may name another checkout to compare with.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import unfolded
from tests.scenes import FACADE, FOUR_WALLS, HALL, NEAR_WALLS, mirror_scene
from unfolded.evaluation.statistics import interval
from unfolded.support.tensors import chunks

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
ROWS["near-walls"] = {"walls": NEAR_WALLS, **BLOCKS["64-learned"]}
METRICS = (
    unfolded.Metric("median error (cm)", "", "cm", "median"),
    unfolded.Metric("over 1 m (%)", "", "far", "rate"),
    unfolded.Metric("reliable (%)", "", "reliable", "rate"),
    unfolded.Metric("of those, outside 99.9% (%)", "", "overconfident", "rate", is_partial=True),
    unfolded.Metric("inside 95% (%)", "", "covered", "rate"),
)


@torch.no_grad()
def samples(options: dict[str, Any], frames: int) -> dict[str, np.ndarray]:
    """The scores of `refined` on a task's test frames. `walls` are mirrors, as `mirror_scene` takes them."""
    options, kind = dict(options), options.get("kind", "multi_user")
    with tempfile.TemporaryDirectory() as folder:
        if "walls" in options:
            np.savez(path := Path(folder, "walls.npz"), **mirror_scene(options.pop("walls")))
            options["traced"] = str(path)
        task, receiver = unfolded.make_task(**options | {"kind": kind}), unfolded.make_receiver(kind=kind)
    parts = []
    for batch in map(task.frames, chunks(frames, task.batch_size(models=[receiver]))):
        bound = next(iter(task.references(batch).values()))
        parts.append(task.score(batch, receiver(*batch.inputs)) | {f"least {name}": x for name, x in bound.items()})
    return {name: torch.cat([part[name] for part in parts]).double().numpy() for name in parts[0]}


def table(
    rows: dict[str, Any], metrics: Sequence[unfolded.Metric], trials: int, names: Sequence[str], measure: Any = samples
) -> None:
    print(f"| over {trials} trials | {' | '.join(metric.name for metric in metrics)} |")
    for name in names:
        found, cells = measure(rows[name], trials), []
        if "error" in found:
            found |= {"cm": 100 * found["error"], "bound cm": 100 * found["bound"], "far": (found["error"] > 1) * 1.0}
        for metric in metrics:
            value, unit = interval(metric, found[metric.sample]), 100 if metric.reduce == "rate" else 1
            cells.append(f"{unit * value.estimate:.3g} [{unit * value.low:.3g}, {unit * value.high:.3g}]")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main(frames: str = "200", *rows: str) -> None:
    if unknown := set(rows) - set(ROWS):
        sys.exit(f"error: no row is called {', '.join(unknown)}. Choose from: {', '.join(ROWS)}.")
    table(ROWS, METRICS, int(frames), rows or list(ROWS))


if __name__ == "__main__":
    main(*sys.argv[1:])
