"""`experiment=measurements` on measured channels, against the rivals that are fitted to the same file.

    python -m benchmarks.measured router array_factor_planar.csv OUTPUT_DIR [SEED]
    python -m benchmarks.measured flat channels.npz OUTPUT_DIR [FOLD ...]

The router trains on every other direction, or with a SEED on a random half, and is tested on the rest. The flat's file
has h [B, N] over frequency, and group. Each FOLD, from 0 to 4, tests a fifth of the links. W and noise are simulated.
"""

import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import unfolded
from examples.router import measure, read_responses
from unfolded.evaluation.statistics import interval, paired
from unfolded.tasks.linear.task import NMSE

NOISE_VAR = 0.01


def run_command(name: str, folder: Path, *options: str) -> float:
    """As a user would. Returns its CPU seconds, start-up included."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, str(Path(__file__).parents[1] / f"{name}.py"), *options, f"output_dir={folder}"]
    subprocess.run(command, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def trained(folder: Path, *options: str) -> unfolded.ChannelEstimator:
    if not (folder / "checkpoint.pt").exists():
        print(f"{folder.name}: trained in {run_command('train', folder, *options):.0f} CPU-s")
    return unfolded.load_model(folder)


@torch.no_grad()
def errors_of(folder: Path, training: dict, test: dict) -> dict[str, np.ndarray]:
    """Each method's NMSE in every test frame."""
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(path := folder / "training.npz", **training)
    model = trained(folder, "experiment=measurements", f"input={path}")
    print(f"{folder.name}: trust {float(model.prior.trust):g}, noise_var {model.noise_var:.3g}", flush=True)
    methods = {"learned": model, **unfolded.make_task("measurements", input=path).fitted_rivals()}
    W, y, h = (torch.tensor(test[name]) for name in ("A", "y", "x"))
    results = {label: method(W, y, model.noise_var) for label, method in methods.items()}
    estimates = {label: x if isinstance(x, torch.Tensor) else x.mean for label, x in results.items()}
    return {label: ((x - h).abs().square().sum(1) / h.abs().square().sum(1)).numpy() for label, x in estimates.items()}


def print_table(errors: dict[str, np.ndarray], groups: np.ndarray) -> None:
    names, first = np.unique(groups), next(iter(errors.values()))
    print(f"{len(groups)} frames in {len(names)} groups. In dB: the NMSE, its gap to the first, and the worst group's.")
    for label, each in errors.items():
        found = interval(NMSE, each, groups), paired(NMSE, each, first, groups)
        worst = max(NMSE.value(each[groups == name]) for name in names)
        print(f"  {label:40}", *(f"{x.estimate:7.2f} [{x.low:.2f}, {x.high:.2f}]" for x in found), f"{worst:7.1f}")


def router(path: str, output: Path, seed: str | None = None) -> None:
    responses = read_responses(path)
    order = np.arange(len(responses)) if seed is None else np.random.default_rng(int(seed)).permutation(len(responses))
    seen, truth = measure(responses[order[1::2]], 8000, seed=11)
    errors = errors_of(output / f"router_{seed}", measure(responses[order[0::2]], 8000, seed=10)[0], seen | truth)
    print_table(errors, truth["group"])


def flat(path: str, output: Path, *folds: str) -> None:
    stored, rng = np.load(path), np.random.default_rng(10)
    h, groups = stored["h"] / np.sqrt(np.mean(abs(stored["h"]) ** 2, 1, keepdims=True)), stored["group"]
    frames, size = h.shape
    pilots = np.sort(rng.random((frames, size)).argsort(1)[:, : size // 2])
    noise = np.sqrt(NOISE_VAR / 2) * rng.standard_normal((*pilots.shape, 2)) @ [1, 1j]
    arrays = {"A": np.eye(size)[pilots] + 0j, "y": np.take_along_axis(h, pilots, 1) + noise, "x": h, "group": groups}
    tested = [groups % 5 == int(fold) for fold in folds or range(5)]
    for case, hidden in (("with_truth", ""), ("without_truth", "x")):
        found = []
        for fold, is_test in zip(folds or range(5), tested, strict=True):
            training = {name: x[~is_test] for name, x in arrays.items() if name != hidden} | {"noise_var": NOISE_VAR}
            test = {name: x[is_test] for name, x in arrays.items()}
            found.append(errors_of(output / f"{case}_{fold}", training, test))
        joined = {label: np.concatenate([each[label] for each in found]) for label in found[0]}
        print_table(joined, np.concatenate([groups[is_test] for is_test in tested]))


if __name__ == "__main__":
    {"router": router, "flat": flat}[sys.argv[1]](sys.argv[2], Path(sys.argv[3]), *sys.argv[4:])
