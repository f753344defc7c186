"""The CPU time of `clustered_sbl` against the neighbour average, on one thread: `python -m benchmarks.prior_time`."""

import statistics
import time

import torch

from benchmarks.prior_rivals import EXPERIMENTS
from benchmarks.timing import Timing
from unfolded import load_model
from unfolded.cli.launch import configured_task, load_config

FRAMES = 32
REPEATS = 5
# The rival is timed at its tuned number of iterations, and at this customary one.
CUSTOMARY_ITERATIONS = 100


@torch.no_grad()
def main() -> None:
    torch.set_num_threads(1)
    for name in EXPERIMENTS:
        config = load_config("evaluate", [f"experiment={name}"])
        task, rival = configured_task(config), config["methods"]["neighbour average, tuned"]
        models = {"clustered_sbl": load_model("clustered_sbl")}
        for iterations in (rival["iterations"], CUSTOMARY_ITERATIONS):
            models[f"rival, {iterations} iterations"] = task.build_model(rival | {"iterations": iterations})
        inputs, seconds = task.frames(FRAMES).inputs, {label: list[float]() for label in models}
        models["clustered_sbl"](*inputs)  # to warm up
        # By turns, so that a change in the machine's load meets all alike.
        for _ in range(REPEATS):
            for label, model in models.items():
                started = time.process_time()
                model(*inputs)
                seconds[label].append((time.process_time() - started) / FRAMES)
        print(f"{name}, per frame in batches of {FRAMES}, as median [least, most]")
        for label, each in seconds.items():
            shares = [ours / theirs for ours, theirs in zip(seconds["clustered_sbl"], each, strict=True)]
            share = (
                f"; clustered_sbl takes {statistics.median(shares):.2f} [{min(shares):.2f}, {max(shares):.2f}] of it"
            )
            print(f"  {label}: {Timing(each)}{share * label.startswith('rival')}")


if __name__ == "__main__":
    main()
