"""Time and memory at ten times the usual size, one axis at a time."""

import math
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import report, report_ratio, timed
from examples.router import measure
from unfolded import (
    ChannelEstimator,
    MacKayUpdate,
    Tracker,
    calibrate,
    evaluate,
    load_scenario,
    make_receiver,
    make_task,
    simulate_walk,
    train,
)
from unfolded.support.tensors import chunks, take

SIZES: dict[str, dict[str, Any]] = {
    "usual size": {},
    "T = 2560": {"slots": 2560},
    "RISs of 38 x 38": {"ris_shape": (38, 38)},
    "M = 160": {"antennas": 160},
}


def frames(kind: str, size: str) -> None:
    """Simulates and receives 16 frames with `refined`."""
    task, model = make_task(kind, **SIZES[size]), make_receiver("refined", kind)
    parts = chunks(16, task.batch_size(models=[model]))
    report(f"{kind}, {size}", timed(lambda: [len(model(*task.frames(p).inputs).bits) for p in parts], 2, 16))


def subcarriers(slots: int, count: int) -> None:
    """Receives with `refined`, in the batches that evaluate.py would use. The peak includes the simulation."""
    task, model = make_task("multi_user", slots=slots, subcarriers=count), make_receiver()
    seen = task.frames(range(min(task.batch_size(models=[model]), 16))).inputs[0]
    report(f"{slots} slots by {count or 'a narrow band'}", timed(lambda: model(seen), 5, len(seen.y)))


def calibration(count: int, errors: dict[str, Any]) -> None:
    """With 12 positions surveyed, beside `refined` on the same frames, and on those of a perfect site."""
    frames, model = make_task("multi_user", **errors).frames(count), make_receiver()
    surveyed = frames.truth.positions.clone()
    surveyed[2:] = math.nan
    fitting = timed(lambda: calibrate(frames.inputs[0], surveyed), 2, warm_up=False)
    report(f"{count} frames, {len(errors)} kinds of error", fitting)
    for name, seen in {"these": frames.inputs[0], "perfect": make_task("multi_user").frames(count).inputs[0]}.items():
        receiving = timed(lambda seen=seen: [len(model(take(seen, list(p))).bits) for p in chunks(count, 15)], 2)
        report_ratio(f"calibrating over receiving {name} frames", fitting, receiving, "at most 50")


def capture(count: int) -> None:
    """The peak memory of receiving a file. Each command runs in a process of its own."""
    script = "import unfolded.cli.evaluate as e; e.main(); import benchmarks.timing as t; print(t.peak_megabytes())"

    def peak(*options: str) -> float:
        done = subprocess.run([sys.executable, "-c", script, *options], capture_output=True, text=True, check=True)
        return float(done.stdout.split()[-1])

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "capture.npz")
        peak("experiment=multi_user", f"trials={count}", f"export={path}")
        megabytes = peak(f"input={path}", "receiver=refined", f"output_dir={folder}")
        print(f"  a capture of {count} frames, {path.stat().st_size >> 20} MB: peak {megabytes:.0f} MB")


def trials(count: int) -> None:
    """A whole evaluation of `refined`, with its bounds, files and report."""
    with tempfile.TemporaryDirectory() as folder:
        methods, task = {"refined": make_receiver()}, make_task("multi_user")
        timing = timed(lambda: evaluate(methods, task, folder, trials=count, workers=1), 1, count, warm_up=False)
    report(f"evaluation of {count} trials", timing)


def tracking(count: int) -> None:
    """One frame at a time, as a live system would, at 8 slots. The peak includes the frames."""
    seen = simulate_walk(load_scenario("paper", slots=8), 15, count)[0]
    frames, model = [take(seen, slice(n, n + 1)) for n in range(count)], make_receiver()

    def followed() -> int:
        tracker = Tracker(model)
        return sum(len(tracker(frame).bits) for frame in frames)

    tracked = timed(followed, 3, count, warm_up=False)
    report(f"tracking {count} frames", tracked)
    alone = timed(lambda: sum(len(model(frame).bits) for frame in frames), 3, count, warm_up=False)
    report_ratio("a tracked frame over one received alone", tracked, alone, "at most 1")


def measurements(count: int) -> None:
    """Reads a file of 8 x 32 frames without truth or noise level, fits the start, and trains for one pass."""
    rng = np.random.default_rng(0)
    seen, _ = measure(np.exp(1j * np.pi * np.outer(rng.uniform(-0.8, 0.8, 80), np.arange(32))), count, seed=0)

    def learn() -> None:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            np.savez(path := Path(folder) / "frames.npz", A=seen["A"], y=seen["y"] * rng.uniform(1, 2))
            task = make_task("measurements", input=path)
            model = ChannelEstimator(**task.prior(), iterations=6, update=MacKayUpdate(0.6, 0.8))
            train(model, task, folder, steps=task.frame_count("train") // 128, batch_size=128, tuning_steps=0)

    report(f"{count} frames", timed(learn, 1, 1))
