"""Directions of arrival from several snapshots, as a task of your own."""

from dataclasses import dataclass

import numpy as np
import torch

import unfolded

SOURCES, SENSORS, GRID = 3, 12, np.linspace(-1, 1, 120, endpoint=False)  # sines of the directions


@dataclass(frozen=True)
class Arrivals(unfolded.Task):
    snr_db: float = 5.0
    snapshots: int = 10
    snr_convention = "SNR of each source"
    metrics = (unfolded.Metric("median_error", "Median error of the sine", "error", "median"),)

    def draw(self, rng):
        def gaussian(*shape):
            return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)

        sines = rng.uniform(-0.5, 0.3) + np.array([-0.3, 0, 0.12])  # the last two share a beam
        grid, sources = (np.exp(1j * np.pi * np.outer(np.arange(SENSORS), x)) for x in (GRID, sines))
        noise = 10 ** (-self.snr_db / 20) * gaussian(self.snapshots, SENSORS)
        return (grid, gaussian(self.snapshots, SOURCES) @ sources.T + noise), sines

    def score(self, batch, power):
        """The worst error of the highest peaks of the spectrum `power` [B, grid]."""
        peaks = (power * ((power > power.roll(1, 1)) & (power >= power.roll(-1, 1)))).topk(SOURCES).indices
        return {"error": (torch.tensor(GRID)[peaks].sort().values - batch.truth).abs().amax(1)}


def main(folder="outputs/arrivals", frames=200):
    joint, apart = unfolded.SblEm(100, 1e-6, joint=True), unfolded.SblEm(100, 1e-6)
    methods = {
        "SBL, one prior": lambda A, Y: 1 / joint(A, Y).precision,
        "SBL, snapshot by snapshot": lambda A, Y: (1 / apart(A[:, None], Y).precision).mean(1),
        "beamformer": lambda A, Y: (Y @ A.conj()).abs().square().mean(1),
    }
    rows = unfolded.evaluate(methods, Arrivals(), folder, sweep={"snapshots": [1, 2, 5, 10, 20]}, trials=frames)
    unfolded.plot_results(rows).savefig(f"{folder}/arrivals.png")
    return rows


if __name__ == "__main__":
    main()
