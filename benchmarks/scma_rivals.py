"""Tunes the classical SCMA decoders on validation frames: `python -m benchmarks.scma_rivals [EXPERIMENT ...]`.

What it prints stands in the experiments of those names, where the clipped MPA gets at least 15 iterations. On
imperfect hardware it also fits a model of the right form, and compares that with the oracle on the test frames.
"""

import itertools
import sys
from functools import cache, partial

import numpy as np
import torch
from scipy.optimize import minimize

from unfolded import ClippedLikelihood, ScmaEpa, ScmaMpa
from unfolded.cli.launch import configured_task, load_config
from unfolded.evaluation.statistics import interval, paired
from unfolded.system.waveform.modulation import encode, word_numbers
from unfolded.tasks.metrics import BER

FRAMES = 20
# A value moves on for as long as the BER falls by more than this share.
LEAST_GAIN = 0.005
# Where each search starts.
OF_MPA = {"iterations": 10, "damping": 1.0, "message_weight": 1.0}
OF_EPA = OF_MPA | {"iterations": 20, "damping": 0.5, "noise_scale": 1.0, "interference_scale": 1.0}
OF_CLIPPING = {
    "likelihood": {"extra_var": 0.02, "gain": 0.85, "clip": 8.0},
    "likelihood_adc": {"extra_var": 0.015, "gain": 1.0, "clip": 10.0},
    "likelihood_impulses": {"noise_scale": 1.0, "gain": 1.0, "clip": 8.0},
}
# The task's options that a fit has to find, from wrong starts. An ADC's levels can be read off y.
UNKNOWN = {"likelihood": {"saturation": 10.0}, "likelihood_impulses": {"impulse_rate": 0.1, "impulse_db": 10.0}}


def tuned(make, task, start):
    """Goes through the options of `make` one at a time, with ever smaller steps."""
    batches = [task.frames(range(first, first + 4), split="validation") for first in range(0, FRAMES, 4)]

    @cache
    def ber(**options):
        return np.mean([task.score(batch, make(**options)(*batch.inputs))["ber"].mean() for batch in batches])

    def moved(options, name, factor):
        # A small error of the gain costs as much as a large one of a variance.
        value = options[name] * factor ** (0.1 if name == "gain" else 1)
        return options | {name: round(value) if name == "iterations" else float(f"{value:.3g}")}

    best = start
    # MPA's own constants come late and once, since they take it off its fast path.
    others = [name for name in start if name not in OF_MPA]
    for names, factor in ((others, 2), (others, 1.4), (OF_MPA, 1.5), (others, 1.2)):
        for name, step in itertools.product(names, (factor, 1 / factor)):
            while ber(**moved(best, name, step)) < (1 - LEAST_GAIN) * ber(**best):
                best = moved(best, name, step)
    return f"{best}: BER {ber(**best):.3g}, from {ber(**start):.3g}"


def clipped(codebook, iterations, damping, message_weight, **constants):
    likelihood = ClippedLikelihood(**constants)
    return ScmaMpa(codebook, iterations, likelihood=likelihood, damping=damping, message_weight=message_weight)


def fitted(task, start, trials):
    """Maximum likelihood on four training frames whose bits are known."""
    batch = task.frames(range(4), split="train", dtype=torch.complex128)
    y, h, noise_var = batch.inputs
    sent = encode(word_numbers(batch.truth.bits).mT, torch.from_numpy(task.codebook)).transpose(1, 2)
    mean = (h * sent[..., None]).sum(2)

    def assumed(logs):
        return task.replace(**dict(zip(start, np.exp(logs), strict=True)))

    def cost(logs):
        return -float(assumed(logs).front_end(y, mean, torch.zeros(()), torch.tensor(noise_var)).mean())

    found = assumed(minimize(cost, np.log(list(start.values())), method="Nelder-Mead").x)
    decoders = [ScmaMpa(task.codebook, likelihood=each.front_end) for each in (found, task)]
    batches = (task.frames([index]) for index in range(trials))
    fit, oracle = np.array([[task.score(x, each(*x.inputs))["ber"].item() for each in decoders] for x in batches]).T
    values = {name: round(getattr(found, name), 4) for name in start}
    return f"{values}: over {trials} frames, {interval(BER, fit)}; minus the oracle's, {paired(BER, fit, oracle)}"


@torch.no_grad()
def main(names):
    for name in names or ("decoders", "decoders_4_antennas", *OF_CLIPPING):
        config = load_config("evaluate", [f"experiment={name}"])
        task = configured_task(config)
        if name in OF_CLIPPING:
            searches = {"MPA, clipped": (clipped, OF_CLIPPING[name] | OF_MPA)}
        else:
            max_log = partial(ScmaMpa, max_log=True)
            searches = {"MPA": (ScmaMpa, OF_MPA), "max-log MPA": (max_log, OF_MPA), "EPA": (ScmaEpa, OF_EPA)}
        for label, (make, start) in searches.items():
            print(f"{name}, {label}: {tuned(partial(make, task.codebook), task, start)}", flush=True)
        if name in UNKNOWN:
            print(f"{name}, fitted model: {fitted(task, UNKNOWN[name], config['trials'])}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
