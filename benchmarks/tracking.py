"""`Tracker` beside its rivals, and `refined` among silent users: `python -m benchmarks.tracking [WALKS] [ROW ...]`."""

import sys
from typing import Any

import numpy as np
import torch

import unfolded
from benchmarks.multipath import samples as frame_samples
from benchmarks.multipath import table
from tests.walks import BLOCKED_FRAMES, EVENT, accelerating, blocked, jumping
from unfolded.support.tensors import chunks, take

FRAMES = 60
SIDE_BY_SIDE = 15
ROWS: dict[str, dict[str, Any]] = {
    f"{slots}-{method}": {"slots": slots, "method": method}
    for slots in (8, 3, 2)
    for method in ("tracker", "kalman", "alone")
}
ROWS |= {
    f"8-{walk.__name__}": {"slots": 8, "method": "tracker", "walk": walk} for walk in (accelerating, jumping, blocked)
}
METRICS = (
    unfolded.Metric("started (%)", "", "started", "rate"),
    unfolded.Metric("RMS error (cm)", "", "cm", "rms", is_partial=True),
    unfolded.Metric("median (cm)", "", "cm", "median", is_partial=True),
    unfolded.Metric("RMS over bound", "", "ratio", "rms", is_partial=True),
    unfolded.Metric("over 0.5 m (%)", "", "far_off", "rate", is_partial=True),
    unfolded.Metric("inside 95% (%)", "", "covered", "rate", is_partial=True),
    unfolded.Metric("reliable (%)", "", "reliable", "rate", is_partial=True),
    unfolded.Metric("of those, outside 99.9% (%)", "", "overconfident", "rate", is_partial=True),
)
OF_SILENCE = (
    unfolded.Metric("missed (%)", "", "missed", "rate", is_partial=True),
    unfolded.Metric("false (%)", "", "false", "rate", is_partial=True),
    unfolded.Metric("RMS of error over bound", "", "ratio", "rms", is_partial=True),
)


def _once_for_each(receiver: Any) -> Any:
    """Without feedback the frames are independent, so a rival's own frames need not be received again."""
    results: dict[bytes, dict[str, torch.Tensor]] = {}

    def remembered(seen: Any) -> dict[str, torch.Tensor]:
        if (key := seen.y.numpy().tobytes()) not in results:
            found = receiver(seen)
            results[key] = {name: getattr(found, name) for name in ("positions", "position_covariance", "reliable")}
        return results[key]

    return remembered


REFINED = _once_for_each(unfolded.make_receiver())


@torch.no_grad()
def samples(options: dict[str, Any], walks: int) -> dict[str, np.ndarray]:
    """One row for each walk. A track is scored from its first reliable frame on, and a frame alone always."""
    task: Any = unfolded.make_task("tracking", slots=options["slots"], walk_frames=FRAMES)
    method, walk, parts = options["method"], options.get("walk"), []
    for some in chunks(walks, SIDE_BY_SIDE):
        batch = task.batch_of([walk(task.scenario, FRAMES, n) for n in some]) if walk else task.frames(some)
        seen = batch.inputs[0]
        if method == "alone":
            by_frame = [REFINED(take(seen, slice(n, None, FRAMES))) for n in range(FRAMES)]
            found = {name: torch.stack([x[name] for x in by_frame], 1).flatten(0, 1) for name in by_frame[0]}
        else:
            has_feedback = method == "tracker"
            found = vars(
                unfolded.Tracker(unfolded.make_receiver() if has_feedback else REFINED, feedback=has_feedback)(seen)
            )
        scores, reliable = task.score(batch, found), found["reliable"].view(len(some), FRAMES, -1)
        started = reliable.cummax(1).values.flatten(1) | (method == "alone")
        scores = {
            name: x.double().masked_fill(~started, torch.nan) for name, x in scores.items() if x.shape == started.shape
        }
        parts.append(scores | {"started": started, "cm": 100 * scores.pop("error")})
        if walk in (jumping, blocked):
            error = parts[-1]["cm"].view(reliable.shape)[..., 0] / 100
            is_found = (reliable[..., 0] & (error < 0.5))[:, EVENT + BLOCKED_FRAMES * (walk is blocked) :]
            wrong = int((reliable[..., 0] & (error > 0.5))[:, EVENT:].sum())
            frames = (1 + (is_found.cumsum(1) == 0).sum(1)).tolist()
            print(f"found again in frame {frames}; reliable and 0.5 m off: {wrong}")
    return {name: torch.cat([part[name] for part in parts]).double().numpy() for name in parts[0]}


def main(walks: str = "30", *rows: str) -> None:
    if unknown := set(rows) - {*ROWS, "silence"}:
        sys.exit(f"error: no row is called {', '.join(unknown)}. Choose from: silence, {', '.join(ROWS)}.")
    table(ROWS, METRICS, int(walks), [row for row in rows or ROWS if row != "silence"], samples)
    if not rows or "silence" in rows:
        table({"silence": {"slots": 32, "activity": 0.5}}, OF_SILENCE, 1000, ["silence"], frame_samples)


if __name__ == "__main__":
    main(*sys.argv[1:])
