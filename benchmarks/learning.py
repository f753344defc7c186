"""What training adds to each checkpoint: `python -m benchmarks.learning [ROW ...]`.

The methods of a row share their test frames. Each gets its score, its paired difference from the trained model, and its
CPU time on one thread.
"""

import sys
import time
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

import unfolded
from unfolded.evaluation.statistics import Interval, interval, paired
from unfolded.support.tensors import chunks
from unfolded.tasks.base import Batch, Task
from unfolded.training.checkpoints import (
    BEST_RIVAL,
    CONVERGED,
    EQUAL_DEPTH,
    TIMED_RIVAL,
    UNTRAINED,
    Checkpoint,
    read_checkpoint,
)

CELLS = "refined, cell_slots=8"
FAR = unfolded.Metric("over_1_m", "", "far", "rate", is_partial=True)
REFLECTIONS = {"user_paths": 3, "rician_k_db": 10}
DISTURBANCES = {"direct_path_db": 10, "frequency_offset": 0.3}


@dataclass(frozen=True)
class Row:
    checkpoint: str
    frames: int
    rivals: tuple[str, ...]
    metrics: tuple[str, ...]
    changes: dict[str, Any] = field(default_factory=dict)
    prior_spread: float = 0.0  # in metres; above 0, the users' positions are told with this error


def site(frames: int, prior_spread: float = 0.0, **changes: Any) -> Row:
    """`refined` is the untrained structure of `multi_user_short`, free to stop before the tenth round."""
    return Row("multi_user_short", frames, (CONVERGED,), ("over_1_m", "median_error_m"), changes, prior_spread)


POSITIONS = ("median_error_m", "lost", "lost_if_reliable")
ALL = (UNTRAINED, CONVERGED, BEST_RIVAL, TIMED_RIVAL)
ROWS = {
    "uamp_sbl": Row("uamp_sbl", 256, ALL, ("nmse_db",)),
    "sbl_em": Row("sbl_em", 100, ALL, ("nmse_db",)),
    "scma_mpa": Row("scma_mpa", 400, (EQUAL_DEPTH, *ALL[1:]), ("ber",)),
    "fixed_site": Row("fixed_site", 100, (UNTRAINED, BEST_RIVAL), ("nmse_db", "failure_rate")),
    **{
        f"multi_user-{slots}": Row("multi_user", 60, (UNTRAINED, BEST_RIVAL), POSITIONS, {"slots": slots})
        for slots in (64, 96, 256)
    },
    "fixed_site-8-layers": Row("fixed_site", 40, (EQUAL_DEPTH,), ("median_nmse_db", "nmse_db")),
    "multi_user-3-layers": Row("multi_user", 40, (EQUAL_DEPTH,), ("median_error_m", "rmse_m")),
    "4-slots": Row("multi_user_short", 400, (CONVERGED, BEST_RIVAL, TIMED_RIVAL, CELLS), ("lost", "median_error_m")),
    "all-effects": site(200, slots=32, **REFLECTIONS, **DISTURBANCES),
    "reflections": site(40, slots=16, **REFLECTIONS),
    "disturbances": site(40, slots=16, **DISTURBANCES),
    "disturbances-6": site(100, slots=6, **DISTURBANCES),
    "all-effects-16": site(60, slots=16, **REFLECTIONS, **DISTURBANCES),
    "long": site(40, slots=256),
    "beams": site(60, slots=8, phase_design="beams"),
    "learned-phases": site(30, slots=64, phase_design="learned"),
    "wide-band": site(20, slots=8, subcarriers=32),
    "activity": site(100, slots=6, activity=0.5),
    "prior": site(100, 1.0, slots=4),
    "phases-64": Row("phase_design", 300, (UNTRAINED,), ("rmse_m",)),
    "phases-256": Row("phase_design", 300, (UNTRAINED,), ("rmse_m",), {"slots": 256}),
    "phases-4": Row("phase_design", 150, (UNTRAINED,), ("lost", "median_error_m"), {"slots": 4, "snr_db": 15}),
}


def methods(checkpoint: Checkpoint, labels: tuple[str, ...]) -> dict[str, Any]:
    rivals = checkpoint.rivals()
    if CELLS in labels:
        rivals[CELLS] = unfolded.make_receiver(acquire={"cell_slots": 8})
    trained = checkpoint.learned()
    if EQUAL_DEPTH in labels:
        trained.fix_depth().iterations = rivals[EQUAL_DEPTH].iterations
    return {"trained": trained, **{label: rivals[label] for label in labels}}


def inputs(batch: Batch, indices: range, spread: float) -> tuple[Any, ...]:
    if not spread:
        return batch.inputs
    positions = batch.truth.positions
    noise = torch.randn(positions.shape, generator=torch.Generator().manual_seed(indices.start))
    prior = {"prior_positions": positions + spread * noise, "prior_covariance": spread**2 * torch.eye(3)}
    return (replace(batch.inputs[0], **prior),)


@torch.no_grad()
def measured(row: Row, task: Task, models: dict[str, Any]) -> dict[str, dict[str, np.ndarray]]:
    """Each method's samples, with its `seconds` for each batch."""
    parts: dict[str, dict[str, list[np.ndarray]]] = {label: defaultdict(list) for label in models}
    for indices in chunks(row.frames, task.batch_size(models=models.values())):
        shared = task.frames(indices)
        for label, model in models.items():
            batch = shared.suited_to(model)
            given, started = inputs(batch, indices, row.prior_spread), time.process_time()
            result = model(*given)
            parts[label]["seconds"].append(np.array([time.process_time() - started]))
            samples = task.score(batch, result)
            if "error" in samples:
                # A user who sent and has no finite position is far off. A silent one is not counted.
                far, active = 1 - (samples["error"] <= 1).double(), batch.truth.active
                samples["far"] = far if active is None else far.masked_fill(~active, torch.nan)
            for name, values in samples.items():
                parts[label][name].append(values.double().numpy())
    return {label: {name: np.concatenate(x) for name, x in own.items()} for label, own in parts.items()}


def shown(found: Interval) -> str:
    return f"{found.estimate:.4g} [{found.low:.4g}, {found.high:.4g}]"


def compare(name: str, row: Row) -> None:
    checkpoint = read_checkpoint(row.checkpoint)
    task = unfolded.make_task(**checkpoint.task).replace(**row.changes)
    found = measured(row, task, methods(checkpoint, row.rivals))
    metrics = {metric.name: metric for metric in (FAR, *task.metrics_for(found["trained"]))}
    print(f"{name}, {row.frames} frames")
    for label, samples in found.items():
        print(f"  {label}: {1e3 * samples['seconds'].sum() / row.frames:.3g} ms a frame")
        for metric in map(metrics.__getitem__, row.metrics):
            own, trained = samples[metric.sample], found["trained"][metric.sample]
            gap = "" if label == "trained" else f", minus trained {shown(paired(metric, own, trained))}"
            print(f"    {metric.name} {shown(interval(metric, own))}{gap}", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for chosen in sys.argv[1:] or ROWS:
        compare(chosen, ROWS[chosen])
