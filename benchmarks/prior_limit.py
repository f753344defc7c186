"""How much is left to gain on the clustered task: `python -m benchmarks.prior_limit OUTPUT_DIR [EXPERIMENT ...]`.

An oracle is told the clusters' centres and the true distribution of the rays, and finds the posterior mean of h by
Gibbs sampling. No estimator that must also find the centres has a lower mean squared error, up to the sampling noise.
"""

import math
import sys
from pathlib import Path

import torch
from torch import Tensor

import unfolded
from benchmarks.prior_rivals import print_nmse
from unfolded.cli.launch import configured_task, load_config
from unfolded.data.clustered_channels import RAYS
from unfolded.solvers.linalg import add_diagonal, inverse, matvec
from unfolded.support.tensors import abs2
from unfolded.system.geometry.arrays import Array
from unfolded.tasks.linear.task import LinearTruth

FRAMES = 128
# The chain starts at the true rays. The first sweeps, which may still remember them, are left out.
SWEEPS, DISCARDED = 80, 16
CANDIDATES = 5  # new angles that each ray is offered in a sweep


def oracle_posterior_mean(y: Tensor, truth: LinearTruth, spread_deg: float) -> Tensor:
    """The gains are integrated out. Each ray in turn chooses among its angle and new ones from its prior."""
    assert truth.rays is not None
    array, generator = Array((0, 0, 0), (truth.channel.shape[1], 1)), torch.Generator().manual_seed(0)
    sines, count = truth.rays.cosines.clone(), truth.rays.power.shape[1]
    frames, total = torch.arange(len(y)), torch.zeros_like(truth.channel)

    def responses(sines: Tensor) -> Tensor:
        return array.response(sines, centred=False).mT / math.sqrt(count)  # [B, N, rays]

    for sweep in range(SWEEPS):
        seen = truth.combiner @ (present := responses(sines))
        precision = inverse(add_diagonal(seen @ seen.mH, truth.noise_var[:, None]))  # of y [B, m, m]
        if sweep >= DISCARDED:
            total += matvec(present, matvec(seen.mH, matvec(precision, y)))
        for ray in range(count):
            # The difference of two exponential numbers is Laplacian.
            pairs = torch.empty(2, len(y), CANDIDATES, 1, dtype=sines.dtype).exponential_(generator=generator)
            angles = truth.rays.centres_deg[:, ray // RAYS, None] + spread_deg * math.sqrt(0.5) * (pairs[0] - pairs[1])
            offered = torch.cat([sines[:, ray, None], angles.deg2rad().sin()], 1)
            columns = truth.combiner @ responses(offered)  # [B, m, 1 + CANDIDATES]
            precision = _with_column(precision, columns[..., :1], -1)
            white = precision @ columns
            energy = 1 + (columns.conj() * white).sum(1).real
            log_evidence = abs2(matvec(white.mH, y)) / energy - energy.log()
            chosen = torch.multinomial(log_evidence.softmax(1), 1, generator=generator)[:, 0]
            sines[:, ray] = offered[frames, chosen]
            precision = _with_column(precision, columns[frames, :, chosen, None], 1)
    return total / (SWEEPS - DISCARDED)


def _with_column(precision: Tensor, column: Tensor, sign: int) -> Tensor:
    """The inverse of C + sign b b^H, from that of C."""
    white = precision @ column
    return precision - white / (sign + (column.mH @ white).real) * white.mH


@torch.no_grad()
def main(output_dir: str, *names: str) -> None:
    for name in names or ("priors",):
        config = load_config("evaluate", [f"experiment={name}"])
        task = configured_task(config)
        batch = task.frames(FRAMES, dtype=torch.complex128)
        oracle = oracle_posterior_mean(batch.inputs[1], batch.truth, task.spread_deg)  # type: ignore[attr-defined]
        methods = {
            "oracle centres": lambda *_, found=oracle: {"channel": found},
            "clustered_sbl": unfolded.load_model("clustered_sbl"),
            "neighbour average, tuned": task.build_model(config["methods"]["neighbour average, tuned"]),
        }
        options = {"trials": FRAMES, "batch_size": FRAMES, "precision": "double", "workers": 1}
        print_nmse(unfolded.evaluate(methods, task, Path(output_dir) / name, **options))


if __name__ == "__main__":
    main(*sys.argv[1:])
