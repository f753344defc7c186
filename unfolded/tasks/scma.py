"""SCMA detection over known channels."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from unfolded.data.scenarios import change_scenario
from unfolded.errors import check_choice, check_integer, require
from unfolded.solvers.component import to_plain
from unfolded.solvers.scma.factor_graph import FactorGraph
from unfolded.system.draws import Draws
from unfolded.system.scenario import Scenario
from unfolded.system.simulate import linear
from unfolded.system.waveform.modulation import encode, word_bits
from unfolded.tasks.base import Batch, Samples
from unfolded.tasks.estimates import bit_loss, bit_samples, fields_of, read_estimate
from unfolded.tasks.metrics import BER
from unfolded.tasks.shipped import ShippedTask


@dataclass(frozen=True)
class ScmaTruth:
    bits: Tensor  # [B, blocks, K, log2 C]


@dataclass(frozen=True, kw_only=True)
class ScmaTask(ShippedTask):
    """A model is called with (y, h, noise_var) and gives `llr`."""

    kind = "scma"
    metrics = (BER,)
    plotted = ("ber",)
    snr_convention = "Eb/N0"

    snr_db: float = 16.0  # Eb/N0, in dB
    fading: str = "rayleigh"  # "rayleigh" or "none"
    blocks: int = 256  # the codewords that each user sends in a frame
    diversity: int = 1  # the receiver's antennas
    # the SCMA codebook, as a name, a file or an array [K, C, S]
    codebook: Any = field(default_factory=lambda: Scenario().codebook, repr=False)

    def __post_init__(self) -> None:
        linear("task.snr_db", self.snr_db)
        check_choice("task.fading", self.fading, ("rayleigh", "none"))
        vars(self).update(
            blocks=check_integer("task.blocks", self.blocks, 1, 2**16),
            diversity=check_integer("task.diversity", self.diversity, 1, 1024),
            codebook=change_scenario(Scenario(), {"codebook": self.codebook}).codebook,
        )

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        users, count, bands = self.codebook.shape
        bits = int(math.log2(count))
        words = draws.integers("data", count, self.blocks, users)
        h = draws.complex_normal("fading", self.blocks, users, bands, self.diversity)
        h = h if self.fading == "rayleigh" else torch.ones_like(h)
        noise_var = 1 / (bits * linear("snr_db", self.snr_db))
        y = (h * encode(words.mT, torch.from_numpy(self.codebook)).transpose(1, 2)[..., None]).sum(2)
        y = y + noise_var**0.5 * draws.complex_normal("noise", *y.shape[1:])
        return Batch((y, h, noise_var), ScmaTruth(word_bits(words, bits)))

    def score(self, batch: Batch, result: Any) -> Samples:
        sent = batch.truth.bits
        fields, samples = read_estimate(result, {"llr": sent.shape, "bits": sent.shape}, sent)
        return samples | bit_samples(fields["bits"], sent)

    def loss(self, result: Any, truth: ScmaTruth) -> Tensor:
        return (bit_loss(fields_of(result, ["llr"])["llr"], truth.bits) + 1e-3).log()

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        graph = FactorGraph(self.codebook)
        per_block = 4 * 16 * graph.bands * (graph.words**graph.degree + graph.users * self.diversity)
        return max(1, min(4096, int(memory_gb * 2**30 / per_block)) // self.blocks)

    def build_model(self, description: Mapping[str, Any]) -> nn.Module:
        require(
            isinstance(description, Mapping), f"A model is described by `type` and options, not by {description!r}."
        )
        codebook = {"codebook": to_plain(self.codebook)} if description.get("type") == "ScmaMpa" else {}
        return super().build_model({**description, **codebook})
