"""How far a residual lies above the noise, where the noise's level must come from that same residual."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from unfolded.solvers.linalg import eigen
from unfolded.support.tensors import abs2, constant, one_if_zero

# Above this, the model does not explain a frame.
MISFIT_LIMIT_DB = 3.0
ADVICE = "For a capture, unfolded.diagnose looks for the cause. Clipping, interference and bad hardware do this too."
# Up to this ratio, a residual counts as noise.
EVEN_RESIDUAL = 1.15
# Shares of the power through the RISs and of all power, below which a residual is the solver's and the arithmetic's.
UNRESOLVED, POWER_ROUNDING = 1e-7, 1e-12
# The quietest samples, by which the noise is judged, and the chance that they understate it.
QUIET_SHARE, QUIET_BY_CHANCE = 0.05, 1e-3


@torch.no_grad()
def misfit_ratio(
    residual: Tensor, freedom: Tensor, quiet: Tensor, known: Tensor | None, signal: Tensor, y: Tensor
) -> tuple[Tensor, Tensor]:
    """The power of `residual` [B, n, M] over the noise's [B], and the noise variance [B].

    Distortion would pass for noise in a mean. But it is rarely as even as noise, over both the samples and the
    antennas, so the quietest of either bound the noise from above.

    Args:
        freedom: [B], the complex numbers that the fit left free.
        quiet: [B, M], the dimensions in which to look for the noise.
        known: the noise variance [B], if told.
        signal, y: what came through the RISs, and all that was received.
    """
    power, count = abs2(residual), quiet.sum(1)
    level = power.sum((1, 2)) / freedom.clamp_min(1)
    if known is None:
        samples, antennas = residual.shape[1:]
        per_sample = (power * quiet[:, None]).sum(2)
        # The fit takes its share of every dimension, and more of those that the RISs reach.
        kept = (freedom / (samples * antennas)).clamp(1 / samples, 1)
        mean = torch.where(count == antennas, level, per_sample.mean(1) / count / kept)
        order = math.ceil(QUIET_SHARE * samples)
        quietest = per_sample.kthvalue(order).values
        quietest = quietest / constant(_quiet_energy(order, samples, antennas), power)[count - 1]
        # The least singular value of white noise (Davidson and Szarek).
        edge = math.sqrt(samples) - math.sqrt(antennas) - math.sqrt(-math.log(QUIET_BY_CHANCE))
        values = eigen(residual.mT @ residual.conj())[0]
        weakest = values[:, 0].maximum(1e-5 * values[:, -1]) / edge**2 if edge > 1 else mean
        known = mean.minimum(quietest.minimum(weakest) / kept)
    floor = UNRESOLVED * abs2(signal).flatten(1).mean(1) + POWER_ROUNDING * abs2(y).flatten(1).mean(1)
    noise_var = known.maximum(floor)
    return one_if_zero(level.maximum(floor)) / one_if_zero(noise_var), noise_var


def misfit_warning(misfit_db: Sequence[float]) -> str:
    """A line for the user, or "" if every frame is explained."""
    unexplained = [value for value in misfit_db if value > MISFIT_LIMIT_DB]
    if not unexplained:
        return ""
    return (
        f"The model does not explain {len(unexplained)} of {len(misfit_db)} frames: their residual is up to "
        f"{max(unexplained):.0f} dB above the noise (misfit_db)."
    )


@functools.cache
def _quiet_energy(order: int, samples: int, antennas: int) -> np.ndarray:
    """[M]: what the `order`-th least energy of unit noise in 1 to M dimensions nearly always exceeds."""
    return np.asarray(
        stats.gamma.ppf(stats.beta.ppf(QUIET_BY_CHANCE, order, samples - order + 1), np.arange(antennas) + 1)
    )
