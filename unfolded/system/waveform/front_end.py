"""An imperfect front end for SCMA: what it makes of a signal, and the exact likelihood of what it puts out."""

import math

import torch
from torch import Tensor, nn
from torch.special import log_ndtr

from unfolded.support.tensors import abs2
from unfolded.system.draws import Draws

# Rapp's p, as for a solid-state amplifier.
SMOOTHNESS = 2


class FrontEnd(nn.Module):
    """y = ADC(amplifier(signal) + noise + impulses). As a module, it is the `Likelihood` of that y.

    Args:
        saturation: the amplifier's largest output power, or None.
        adc_bits: of the real and of the imaginary part, or None.
        adc_range: each part is quantised uniformly between minus and plus this.
        impulse_rate: the share of samples that an impulse hits.
        impulse_gain: an impulse's variance over the noise's.
        channel_error: the variance of what the receiver does not know of h. The likelihood is exact with it only if
            there is no amplifier.
    """

    def __init__(
        self,
        saturation: float | None,
        adc_bits: int | None,
        adc_range: float,
        impulse_rate: float,
        impulse_gain: float,
        channel_error: float,
    ) -> None:
        super().__init__()
        self.saturation = saturation
        self.adc_step = None if adc_bits is None else 2 * adc_range / 2**adc_bits
        self.adc_range = adc_range
        self.impulse_rate = impulse_rate
        self.impulse_gain = impulse_gain
        self.channel_error = channel_error

    def noise(self, draws: Draws, shape: tuple[int, ...]) -> Tensor:
        """[B, *shape], of unit variance but for the impulses."""
        noise = draws.complex_normal("noise", *shape)
        if self.impulse_rate == 0:
            return noise
        is_hit = draws.uniform("impulse times", *shape) < self.impulse_rate
        return noise + is_hit * self.impulse_gain**0.5 * draws.complex_normal("impulses", *shape)

    def receive(self, signal: Tensor, noise: Tensor) -> Tensor:
        y = self._amplified(signal) + noise
        if self.adc_step is None:
            return y
        parts, top = torch.view_as_real(y), self.adc_range - self.adc_step / 2
        levels = (((parts.detach() / self.adc_step).floor() + 0.5) * self.adc_step).clamp(-top, top)
        # Rounding has no gradient, so a design that is being learned gets that of the clipping alone.
        clipped = parts.clamp(-top, top)
        return torch.view_as_complex(levels + (clipped - clipped.detach()))

    def forward(self, y: Tensor, mean: Tensor, energy: Tensor, noise_var: Tensor) -> Tensor:
        mean, variance = self._amplified(mean), noise_var + self.channel_error * energy
        usual = self._log_probability(y, mean, variance)
        if self.impulse_rate == 0:
            return usual
        hit = self._log_probability(y, mean, variance + self.impulse_gain * noise_var)
        return torch.logaddexp(usual + math.log1p(-self.impulse_rate), hit + math.log(self.impulse_rate))

    def _amplified(self, x: Tensor) -> Tensor:
        if self.saturation is None:
            return x
        return x * (1 + (abs2(x) / self.saturation) ** SMOOTHNESS) ** (-0.5 / SMOOTHNESS)

    def _log_probability(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """Of y, if the ADC's input is complex Gaussian."""
        if self.adc_step is None:
            return -abs2(y - mean) / variance - variance.log()
        deviation = (variance / 2).sqrt()
        return self._log_cell(y.real, mean.real, deviation) + self._log_cell(y.imag, mean.imag, deviation)

    def _log_cell(self, level: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
        """The log-probability that a real Gaussian is quantised to `level`. The outermost cells have no outer edge."""
        assert self.adc_step is not None
        edge = self.adc_range - self.adc_step / 4
        low, high = (
            (torch.where(border.abs() > edge, border * math.inf, border) - mean) / deviation
            for border in (level - self.adc_step / 2, level + self.adc_step / 2)
        )
        # The cell is mirrored into the lower tail, where the difference does not cancel.
        upper, lower = log_ndtr(high.minimum(-low)), log_ndtr(low.minimum(-high))
        return upper + (-(lower - upper).expm1()).clamp_min(torch.finfo(mean.dtype).tiny).log()
