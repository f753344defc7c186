"""What a solver can learn: constants that become one parameter per layer, and small corrective networks."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.support.errors import check_number
from unfolded.support.resting import Resting
from unfolded.support.tensors import constant

# The standard deviation of the logarithm of the factors by which a restart moves the constants.
RESTART_SPREAD = 0.3


class _Mode(threading.local):
    is_classical = False
    factors: dict["Schedule", float] | None = None


_mode = _Mode()


@contextmanager
def classically() -> Iterator[None]:
    """Every schedule gives its classical value, and no correction acts."""
    before, _mode.is_classical = _mode.is_classical, True
    try:
        yield
    finally:
        _mode.is_classical = before


@contextmanager
def perturbed(model: nn.Module, seed: int) -> Iterator[None]:
    """Every schedule of `model` that is not signed is multiplied by a random factor, which `seed` alone decides."""
    rng = np.random.default_rng(seed)
    schedules = [part for part in model.modules() if isinstance(part, Schedule) and not part.signed]
    before, _mode.factors = _mode.factors, {part: rng.lognormal(0, RESTART_SPREAD) for part in schedules}
    try:
        yield
    finally:
        _mode.factors = before


def is_classical() -> bool:
    """Whether the caller is inside `classically`."""
    return _mode.is_classical


class Learnable(Resting, ABC):
    """Holds no parameter until its solver is unfolded, and changes nothing until it is trained."""

    @abstractmethod
    def release(self, layers: int, hidden: int) -> None:
        """Creates the parameters for `layers` layers; deeper layers reuse the last. Any that exist stay."""


class Schedule(Learnable):
    """A constant of an iteration. Unfolded, it is `value * exp(offset)`, or `value + offset` if `signed`."""

    offset: nn.Parameter | None

    def __init__(self, value: float, signed: bool = False) -> None:
        super().__init__()
        self.value = check_number("A Schedule's value", value)
        self.signed = signed
        self.register_parameter("offset", None)

    def release(self, layers: int, hidden: int) -> None:
        if self.offset is None and (self.signed or self.value != 0):
            self.offset = nn.Parameter(torch.zeros(layers, dtype=torch.float32, device="cpu"))

    def forward(self, layer: int, like: Tensor) -> Tensor | float:
        """The constant at `layer`, at the precision and on the device of `like`."""
        if self.offset is None or _mode.is_classical:
            return self._base
        offset = constant(self.offset[min(layer, len(self.offset) - 1)], like)
        return self._base + offset if self.signed else self._base * offset.exp()

    @property
    def _base(self) -> float:
        return self.value if _mode.factors is None else self.value * _mode.factors.get(self, 1.0)

    @property
    def is_classical(self) -> bool:
        """Whether it is a fixed 0 if signed, or else a fixed 1: the term that it governs can then be left out."""
        return (self.offset is None or _mode.is_classical) and self._base == (not self.signed)

    def values(self) -> list[float]:
        """In each layer that has one of its own."""
        if self.offset is None:
            return [self.value]
        offset = self.offset.detach()
        return (self.value + offset if self.signed else self.value * offset.exp()).tolist()

    def extra_repr(self) -> str:
        return f"{self.value:g}"


class Correction(Learnable):
    """A network shared over coefficients, from dimensionless features to bounded terms that start at zero."""

    LIMIT = 12.0

    def __init__(self, features: int, outputs: int = 1) -> None:
        super().__init__()
        self.features = features
        self.outputs = outputs
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()

    def release(self, layers: int, hidden: int) -> None:
        if hidden == 0 or self.weights:
            return
        # A private generator keeps `unfold` repeatable and leaves the user's random state alone.
        generator = torch.Generator().manual_seed(0)
        for inputs in (self.features, hidden):
            weight = torch.randn(hidden, inputs, generator=generator, dtype=torch.float32, device="cpu") / math.sqrt(
                inputs
            )
            self.weights.append(weight.repeat(layers, 1, 1))
            self.biases.append(weight.new_zeros(layers, hidden))
        self.weights.append(weight.new_zeros(layers, self.outputs, hidden))
        self.biases.append(weight.new_zeros(layers, self.outputs))

    def forward(self, layer: int, features: Callable[[], Sequence[Tensor]]) -> Sequence[Tensor] | None:
        """One tensor per output, or None without a network, in which case `features` is never called."""
        if not self.weights or _mode.is_classical:
            return None
        x = torch.stack(torch.broadcast_tensors(*features()), -1)
        layer = min(layer, len(self.weights[0]) - 1)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = nn.functional.silu(x) if depth else x
            x = nn.functional.linear(x, constant(weight[layer], x), constant(bias[layer], x))
        return (self.LIMIT * torch.tanh(x / self.LIMIT)).unbind(-1)


def log_feature(ratio: Tensor) -> Tensor:
    """A non-negative ratio as a network input of order one."""
    return (nn.functional.hardtanh(ratio, 0.0, 1e8) + 1e-6).log() / 4
