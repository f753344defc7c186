"""Learns a real router's array from W and y alone: python examples/router.py array_factor_planar.csv

The file holds the responses of 32 elements, measured in a chamber. It is from the Talon Tools of Steinmetzer, Wegemer,
Schulz, Widmer and Hollick (CoNEXT 2017), on GitHub as seemoo-lab/talon-sector-patterns. Mind its licence.
"""

import sys
from pathlib import Path

import numpy as np

import unfolded


def read_responses(path):
    """Of unit norm [directions, 32], within 60 degrees of the front. Rows with a gap are left out."""
    table = np.genfromtxt(path, delimiter=",", skip_header=1)
    table = table[np.isfinite(table).all(1) & (abs(table[:, 0]) <= 60)]
    responses = table[:, 1::2] + 1j * table[:, 2::2]
    return responses / np.linalg.norm(responses, axis=1, keepdims=True)


def measure(responses, frames, seed, rows=8, noise_var=0.01):
    """Channels of two paths, seen through random phases. A frame's group is the direction of its stronger path."""
    rng, size = np.random.default_rng(seed), responses.shape[1]
    directions = rng.integers(len(responses), size=(frames, 2))
    gains = rng.standard_normal((frames, 2, 2)) @ [1, 1j]
    h = np.einsum("bp,bpn->bn", gains, responses[directions])
    h /= np.sqrt(np.mean(abs(h) ** 2, axis=1, keepdims=True))
    W = np.exp(2j * np.pi * rng.random((frames, rows, size))) / np.sqrt(size)
    noise = np.sqrt(noise_var / 2) * rng.standard_normal((frames, rows, 2)) @ [1, 1j]
    group = directions[np.arange(frames), abs(gains).argmax(1)]
    return {"A": W, "y": np.einsum("bmn,bn->bm", W, h) + noise, "noise_var": noise_var}, {"x": h, "group": group}


def main(path, output="outputs/router", frames=8000, steps=800):
    output, responses = Path(output), read_responses(path)
    output.mkdir(parents=True, exist_ok=True)
    # Every other direction trains, without its channels. The rest test.
    np.savez(output / "measured.npz", **measure(responses[0::2], frames, seed=0)[0])
    seen, truth = measure(responses[1::2], frames // 2, seed=1)
    np.savez(output / "test.npz", **seen, **truth)

    task = unfolded.make_task("measurements", input=output / "measured.npz")
    model = unfolded.ChannelEstimator(**task.prior(), iterations=6, update=unfolded.MacKayUpdate(0.6, 0.8))
    rates = {"learning_rate": 0.03, "network_learning_rate": 0.03, "half_life": 250, "layer_decay": 0.5}
    unfolded.train(model, task, output, steps=steps, batch_size=128, validation_frames=2048, tuning_steps=0, **rates)
    unfolded.plot_prior(model).savefig(output / "prior.png")

    methods = {"learned": model, **task.fitted_rivals()}
    return unfolded.evaluate(methods, unfolded.make_task("measurements", input=output / "test.npz"), output / "test")


if __name__ == "__main__":
    print(*(f"{row.method}: {row.estimate:.1f} dB" for row in main(sys.argv[1]) if row.metric == "nmse_db"), sep="\n")
