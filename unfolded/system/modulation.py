"""QPSK, SCMA codebooks and superimposed pilots."""

import functools
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import InputError
from unfolded.files import read_yaml, shipped
from unfolded.solvers.factor_graph import FactorGraph
from unfolded.tensors import constant


def qpsk(signs: Tensor) -> Tensor:
    """Symbols [...] from 1 - 2 b [..., 2], or from its mean."""
    return torch.complex(signs[..., 0], signs[..., 1]) / math.sqrt(2)


def data_shares(slots: int, data_power: float | tuple[float, ...], pilot_slots: int) -> np.ndarray:
    """xi in each slot [T], or [K, T] by user: `data_power`, or with time-multiplexed pilots 0 and then 1."""
    if pilot_slots:
        return (np.arange(slots) >= pilot_slots).astype(float)
    return np.asarray(data_power, float)[..., None].repeat(slots, -1)


def superimpose(data: Tensor, pilots: Tensor, shares: np.ndarray) -> Tensor:
    return constant(np.sqrt(shares), data) * data + constant(np.sqrt(1 - shares), data) * pilots


def word_bits(words: Tensor, bits: int) -> Tensor:
    """Codeword numbers [...] as bits [..., bits], most significant first."""
    return (words[..., None] >> torch.arange(bits - 1, -1, -1, device=words.device)) & 1


def encode(words: Tensor, codebook: Tensor) -> Tensor:
    """Codeword numbers [..., K, T] as symbols [..., K, T, S]."""
    return codebook[torch.arange(len(codebook), device=words.device)[:, None], words]


def codeword_moment(probabilities: Tensor, values: Tensor) -> Tensor:
    """The mean [..., K, T, S] of `values` [K, C, S] under `probabilities` [..., K, T, C]."""
    values = constant(values, probabilities)
    return probabilities.to(values.dtype) @ values


def unit_energy(codebook: np.ndarray) -> np.ndarray:
    """The checked codebook [K, C, S], scaled to a mean codeword energy of one."""
    words = FactorGraph(codebook).codebook
    energy = (np.abs(words) ** 2).sum(-1).mean()
    # Leaving a scaled codebook alone keeps a scenario identical, bit for bit, through a save and a load.
    return words if abs(energy - 1) < 1e-14 else words / np.sqrt(energy)


def read_yaml_codebook(path: Path) -> np.ndarray:
    content = read_yaml(path)
    try:
        users = content["users"]
        codebook = np.zeros((len(users), len(next(iter(users[0].values()))), content["bands"]), complex)
        for user, bands in enumerate(users):
            for band, symbols in bands.items():
                codebook[user, :, band] = [complex(symbol) for symbol in symbols]
    except (AttributeError, LookupError, StopIteration, TypeError, ValueError):
        raise InputError(
            f"codebook {path} must give `bands`, and under `users` a map for each from band number to C symbols."
        ) from None
    return codebook


@functools.cache
def _default_codebook() -> np.ndarray:
    return unit_energy(read_yaml_codebook(shipped("datasets") / "codebooks" / "huawei_6x4.yaml"))


def default_codebook() -> np.ndarray:
    """The Huawei/InnovateAsia set [6, 4, 4], at unit energy."""
    return _default_codebook().copy()
