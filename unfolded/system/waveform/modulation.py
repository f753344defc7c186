"""QPSK, SCMA codebooks and superimposed pilots."""

import functools
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.solvers.scma.factor_graph import FactorGraph
from unfolded.support.errors import InputError, check_choice, check_flag, require
from unfolded.support.files import shipped
from unfolded.support.tensors import abs2, constant, one_if_zero, per_frame, rms
from unfolded.support.text import line_of, line_of_entry, naming_lines, read_yaml

MAX_BANDS = 4096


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


def word_numbers(bits: Tensor) -> Tensor:
    """The inverse of `word_bits`."""
    return (bits << torch.arange(bits.shape[-1] - 1, -1, -1, device=bits.device)).sum(-1)


def word_log_prior(llr: Tensor) -> Tensor:
    """Of each codeword [..., C], from its independent bits' ln P(0) / P(1) [..., log2 C]. The likeliest has 0."""
    bits = word_bits(torch.arange(2 ** llr.shape[-1], device=llr.device), llr.shape[-1])
    return ((1 - 2 * bits) * llr[..., None, :]).clamp_max(0).sum(-1)


def encode(words: Tensor, codebook: Tensor) -> Tensor:
    """Codeword numbers [..., K, T] as symbols [..., K, T, S]."""
    return codebook[torch.arange(len(codebook), device=words.device)[:, None], words]


def codeword_moment(probabilities: Tensor, values: Tensor) -> Tensor:
    """The mean [..., K, T, S] of `values` [K, C, S] under `probabilities` [..., K, T, C]."""
    values = constant(values, probabilities)
    return probabilities.to(values.dtype) @ values


def codeword_scale(pilots: Tensor, codebook: np.ndarray) -> tuple[Tensor, Tensor]:
    """[B]: whether `pilots` [B, K, T, S] are codewords at some scale, and that scale, or else exactly 1."""
    words, sample = constant(codebook.astype(complex), pilots), pilots[:, :, :16]
    size = rms(sample, 3)
    sample = sample / per_frame(size, sample)
    directions = words / one_if_zero(abs2(words).sum(-1, keepdim=True)).sqrt()
    matched = encode((sample @ directions.mH).real.argmax(-1), words)
    matched_size = rms(matched, 3)
    are_words = abs2(sample - matched / per_frame(matched_size, matched)).mean((1, 2, 3)) < 1e-6
    scale = size / matched_size
    return are_words, torch.where(are_words & ((scale - 1).abs() > 1e-4), scale, 1)


def unit_energy(codebook: np.ndarray) -> np.ndarray:
    """The checked codebook [K, C, S], scaled to a mean codeword energy of one."""
    words = FactorGraph(codebook).codebook
    energy = (np.abs(words) ** 2).sum(-1).mean()
    # Leaving a scaled codebook alone keeps a scenario identical, bit for bit, through a save and a load.
    return words if abs(energy - 1) < 1e-14 else words / np.sqrt(energy)


def read_yaml_codebook(path: Path) -> np.ndarray:
    content = read_yaml(path)
    with naming_lines([path]):
        for key in content:
            check_choice("key of a codebook", key, ("bands", "users", "name", "irregular"))
    users, bands = content.get("users"), content.get("bands")
    require(
        isinstance(bands, int)
        and 0 < bands <= MAX_BANDS
        and isinstance(users, list)
        and len(users) > 0
        and all(isinstance(u, dict) and u and all(isinstance(row, list) for row in u.values()) for u in users),
        f"codebook {path} must give `bands`, and under `users` a map for each from band number to C symbols.",
    )
    assert isinstance(users, list) and isinstance(bands, int)
    codebook = np.zeros((len(users), len(next(iter(users[0].values()))), bands), complex)
    for user, rows in enumerate(users):
        for band, symbols in rows.items():
            place = f"codebook {path}: band {band!r} of user {user + 1}"
            require(band in range(bands), f"{place} does not exist. Bands count from 0 to {bands - 1}.")
            require(
                len(symbols) == codebook.shape[1],
                f"{place} has {len(symbols)} symbols, not {codebook.shape[1]}. Put commas only between them.",
            )
            codebook[user, :, int(band)] = [_symbol(symbol, path) for symbol in symbols]
    if not check_flag("irregular", content.get("irregular", False)):
        _refuse_merged_users(users, codebook, path)
    return codebook


def _refuse_merged_users(users: list[dict[int, Any]], codebook: np.ndarray, path: Path) -> None:
    """Without its dash, a user on other bands joins the one above, which then has the bands and the energy of two."""
    sizes, energies = np.array([len(rows) for rows in users]), np.square(np.abs(codebook)).sum((1, 2))
    usual = int(np.median(sizes))
    is_merged = (sizes % usual == 0) & (sizes > usual) & (energies > 1.5 * np.median(energies))
    if is_merged.any() and (sizes[~is_merged] == usual).all():
        user = int(is_merged.argmax())
        raise InputError(
            f"codebook {path}, line {line_of_entry(path, 'users', user, usual)}: user {user + 1} has {sizes[user]} "
            f"bands and the others {usual}. Put a dash before key {list(users[user])[usual]} if it starts a new user, "
            "or else add `irregular: true`."
        )


def _symbol(text: Any, path: Path) -> complex:
    """As Python or MATLAB writes a complex number."""
    try:
        return complex(re.sub(r"(\*1?)?[iIJj](?=\)?$)", "j", str(text).replace(" ", "")))
    except ValueError:
        line = line_of(path, str(text))
        raise InputError(f"codebook {path}, line {line}: {text!r} is not a number like 0.6-0.8i.") from None


@functools.cache
def _default_codebook() -> np.ndarray:
    return unit_energy(read_yaml_codebook(shipped("datasets") / "codebooks" / "huawei_6x4.yaml"))


def default_codebook() -> np.ndarray:
    """The Huawei/InnovateAsia set [6, 4, 4], at unit energy."""
    return _default_codebook().copy()
