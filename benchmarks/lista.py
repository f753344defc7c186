"""The field's solvers and networks on the problem of the LISTA papers. FILE holds its matrix A and test vectors x.

`python -m benchmarks.lista FILE` repeats the published counts of iterations of AMP, FISTA and ISTA.
`python -m benchmarks.lista FILE OUTPUT_DIR` trains five networks for A, and five for A at a condition number of 100.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import unfolded
from benchmarks.sparse import nmse_db
from unfolded import Amp, Fista, UampSbl, Vamp

LAYERS = 10
TRAINING = {"steps": 800, "batch_size": 32, "learning_rate": 0.04, "network_learning_rate": 0.01, "half_life": 200}


@torch.no_grad()
def yardstick(A: Tensor, x: Tensor) -> None:
    clean = x @ A.T
    y = clean + 0.01 * clean.square().mean().sqrt() * torch.randn(clean.shape, generator=torch.manual_seed(0))
    weight = float(((y - Amp()(A, y).mean @ A.T) @ A).abs().amax(1).median())  # of the LASSO that AMP solves
    picks = np.random.default_rng(0).integers(len(x), size=(200, len(x)))
    counts = np.stack([np.bincount(pick, minlength=len(x)) for pick in picks]) / len(x)
    for model in (Amp(100, 0), Fista(1000, 0, weight), Fista(5000, 0, weight, momentum=False)):
        errors = []
        for result in model.trace(A, y):
            errors.append(((result.mean - x).norm(dim=1) / x.norm(dim=1)).square().tolist())
        curves = 10 * np.log10(np.array(errors) @ counts.T)  # [iterations, resamples]
        low, high = np.quantile(curves[-1], [0.025, 0.975])
        passed = np.quantile(1 + (curves < -35).argmax(0), [0.5, 0.025, 0.975]).round().astype(int)
        ending = f"ends at {nmse_db(result.mean, x):.2f} dB [{low:.2f}, {high:.2f}]"
        print(f"{model.algorithm} {ending}, and passes -35 dB after {passed[0]} [{passed[1]}, {passed[2]}] iterations")


def networks(A: Tensor, name: str, folder: Path) -> None:
    task = unfolded.make_task("sparse", matrix=A, snr_db=40, frames_per_matrix=256)
    models = {
        "UAMP-SBL, unfolded": UampSbl(LAYERS).unfold(hidden=16),
        "LVAMP": Vamp(LAYERS),
        "BG-LAMP": Amp(LAYERS, denoiser="bayes", learned=A, damping=1.0 if name == "lista" else 0.5),
        "ALISTA": Fista(LAYERS, momentum=False, analytic=True, support=0.13),
        "LISTA": Fista(LAYERS, momentum=False, analytic=True, support=0.13, learned=A),
    }
    for label, model in models.items():
        unfolded.train(model, task, folder / label, validate_every=400, tuning_steps=0, resume=True, **TRAINING)
    options = {"by_layer": True, "trials": 1024, "batch_size": 256, "workers": 1, "overwrite": True}
    for row in unfolded.evaluate(models, task, folder, name=name, **options):
        if row.metric == "nmse_db" and not row.axis:
            print(f"{name}, {row.method}: {row.estimate:.2f} dB [{row.low:.2f}, {row.high:.2f}]", flush=True)


def main(path: str, folder: str | None = None) -> None:
    A, x = (torch.from_numpy(np.load(path)[name]).float() for name in ("A", "x"))
    if folder is None:
        return yardstick(A, x)
    left, _, right = torch.linalg.svd(A, full_matrices=False)
    ill = left * torch.logspace(0, -2, len(A)) @ right
    for name, matrix in (("lista", A), ("lista_ill", ill * A.norm() / ill.norm())):
        networks(matrix, name, Path(folder) / name)


if __name__ == "__main__":
    main(*sys.argv[1:])
