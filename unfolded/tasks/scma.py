"""SCMA detection over known channels, with hardware that is perfect unless an option says otherwise."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor, nn

from unfolded.data.scenarios import change_scenario
from unfolded.design.codebook import LearnedCodebook, random_codebook
from unfolded.solvers.component import to_plain
from unfolded.solvers.scma.decoder import ScmaDecoder
from unfolded.solvers.scma.epa import ScmaEpa
from unfolded.solvers.scma.factor_graph import FactorGraph
from unfolded.solvers.scma.ml import ScmaMl
from unfolded.solvers.scma.mpa import ScmaMpa
from unfolded.support.errors import check_choice, check_integer, check_number, notify, require
from unfolded.support.tensors import abs2, as_tensor, constant
from unfolded.system.draws import Draws
from unfolded.system.scenario import Scenario
from unfolded.system.simulate import linear
from unfolded.system.waveform.front_end import FrontEnd
from unfolded.system.waveform.modulation import encode, word_bits
from unfolded.tasks.base import Batch, Samples
from unfolded.tasks.estimates import bit_loss, bit_samples, fields_of, read_estimate
from unfolded.tasks.metrics import BER
from unfolded.tasks.shipped import ShippedTask

ORACLE = "oracle likelihood"
# The types that get the task's codebook when a configuration names them.
TAKE_A_CODEBOOK = [cls.__name__ for cls in (ScmaMpa, ScmaEpa, ScmaMl, LearnedCodebook)]
# Few enough that the blocks on which MPA converges slowly count as hard too.
SCREENING_ITERATIONS = 5


@dataclass(frozen=True)
class ScmaTruth:
    bits: Tensor  # [B, blocks, K, log2 C]
    codebook: Tensor  # the one that was sent [B, K, C, S]


@dataclass(frozen=True, kw_only=True)
class ScmaTask(ShippedTask):
    """A model is called with (y, h, noise_var) and gives `llr`. Its `design` returns the codebook [K, C, S] to send."""

    kind = "scma"
    metrics = (BER,)
    plotted = ("ber",)
    snr_convention = "Eb/N0"
    optional = (
        "hardest_of",
        "saturation",
        "adc_bits",
        "adc_range",
        "impulse_rate",
        "impulse_db",
        "channel_error_db",
        "distortion",
    )

    snr_db: float = 16.0  # Eb/N0, in dB
    fading: str = "rayleigh"  # "rayleigh" or "none"
    blocks: int = 256  # the codewords that each user sends in a frame
    diversity: int = 1  # the receiver's antennas
    # the SCMA codebook, as a name, a file or an array [K, C, S]; or a random one on the bands that a graph lists for
    # each user, as in {graph: [[0,1],[0,2],[1,2]], codewords: 4, seed: 0}
    codebook: Any = field(default_factory=lambda: Scenario().codebook, repr=False)
    # a training frame keeps the hardest of this many times its blocks, since easy ones teach a codebook nothing
    hardest_of: int = 1
    # the power at which the receiver's amplifier saturates (Rapp, p = 2); the mean power on a band is K / S
    saturation: float | None = None
    adc_bits: int | None = None  # of the real and of the imaginary part of y
    adc_range: float = 2.3  # each part is quantised between minus and plus this; 2.3 suits 4 bits at K / S = 1.5
    impulse_rate: float = 0.0  # the share of samples that an impulse hits
    impulse_db: float = 20.0  # an impulse's variance over the noise's, in dB
    channel_error_db: float | None = None  # the share of h's power that the receiver does not know, in dB
    distortion: Callable[[Tensor], Tensor] | None = None  # your own function of y, applied last; or MODULE.FUNCTION

    def __post_init__(self) -> None:
        linear("task.snr_db", self.snr_db)
        check_choice("task.fading", self.fading, ("rayleigh", "none"))
        is_graph = isinstance(self.codebook, Mapping) and "real" not in self.codebook
        codebook = random_codebook(self.codebook) if is_graph else self.codebook
        values = vars(self)
        values.update(
            blocks=check_integer("task.blocks", self.blocks, 1, 2**16),
            hardest_of=check_integer("task.hardest_of", self.hardest_of, 1, 256),
            diversity=check_integer("task.diversity", self.diversity, 1, 1024),
            codebook=change_scenario(Scenario(), {"codebook": codebook}).codebook,
            adc_range=check_number("task.adc_range", self.adc_range, 0, strict=True),
            impulse_rate=check_number("task.impulse_rate", self.impulse_rate, 0, 0.5),
            impulse_db=check_number("task.impulse_db", self.impulse_db, -100, 100),
        )
        if self.saturation is not None:
            values["saturation"] = check_number("task.saturation", self.saturation, 0, strict=True)
        if self.adc_bits is not None:
            values["adc_bits"] = check_integer("task.adc_bits", self.adc_bits, 1, 16)
        if self.channel_error_db is not None:
            values["channel_error_db"] = check_number("task.channel_error_db", self.channel_error_db, high=0)
        require(
            self.distortion is None or callable(self.distortion),
            f"task.distortion must be a function of y, not {self.distortion!r}.",
        )

    @property
    def front_end(self) -> FrontEnd:
        return FrontEnd(
            saturation=self.saturation,
            adc_bits=self.adc_bits,
            adc_range=self.adc_range,
            impulse_rate=self.impulse_rate,
            impulse_gain=10 ** (self.impulse_db / 10),
            channel_error=0.0 if self.channel_error_db is None else 10 ** (self.channel_error_db / 10),
        )

    def _frames(self, draws: Draws, dtype: torch.dtype, device: torch.device | str) -> Batch:
        codebook, front_end = self._sent_codebook(), self.front_end
        users, count, bands = codebook.shape
        bits = count.bit_length() - 1
        blocks = self.blocks * (self.hardest_of if draws.split_name == "train" else 1)
        words = draws.integers("data", count, blocks, users)
        told, h = self._channels(draws, (blocks, users, bands, self.diversity))
        noise_var = 1 / (bits * linear("snr_db", self.snr_db))
        noise = noise_var**0.5 * front_end.noise(draws, (blocks, bands, self.diversity))
        # The transmitters' gain keeps Eb/N0 as stated, so that no design gains by growing. The receiver sees it in h.
        gain = 1.0 if self.design is None else abs2(codebook).sum(-1).mean().rsqrt()

        def received(words: Tensor, h: Tensor, noise: Tensor) -> Tensor:
            symbols = encode(words.mT, gain * codebook).transpose(1, 2)  # [B, blocks, K, S]
            return self._distorted(front_end.receive((h * symbols[..., None]).sum(2), noise))

        if blocks > self.blocks:
            with torch.no_grad():
                screening = ScmaMpa(gain * codebook.detach(), SCREENING_ITERATIONS)
                y = received(words, h, noise)
                llr = screening(y.to(torch.complex64), told.to(torch.complex64), noise_var).llr
            wrongness = torch.where(word_bits(words, bits) == 1, llr, -llr).amax((2, 3))  # [B, blocks]
            hardest = torch.arange(len(draws), device=words.device)[:, None], wrongness.topk(self.blocks).indices
            words, told, h, noise = (x[hardest] for x in (words, told, h, noise))
        truth = ScmaTruth(word_bits(words, bits), codebook.expand(len(draws), -1, -1, -1))
        return Batch((received(words, h, noise), gain * told, noise_var), truth)

    def _channels(self, draws: Draws, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """What the receiver is told of h, which is its mean, and h itself."""
        if self.fading == "rayleigh":
            h = draws.complex_normal("fading", *shape)
        else:
            h = torch.ones((), dtype=torch.complex128, device="cpu").expand(len(draws), *shape)
        if (error := self.front_end.channel_error) == 0:
            return h, h
        told = math.sqrt(1 - error) * h
        return told, told + math.sqrt(error) * draws.complex_normal("channel error", *shape)

    def _sent_codebook(self) -> Tensor:
        if self.design is None:
            return torch.from_numpy(self.codebook)
        words = self.design()
        require(
            isinstance(words, Tensor) and words.ndim == 3 and words.shape[1] in [2**bits for bits in range(1, 17)],
            "design() must return the codebook as a tensor [K, C, S], with C a power of two.",
        )
        return words.to("cpu", torch.complex128)

    def _distorted(self, y: Tensor) -> Tensor:
        if self.distortion is None:
            return y
        found = as_tensor("What task.distortion returns", self.distortion(y))
        require(
            found.shape == y.shape, f"task.distortion must keep the shape {list(y.shape)}, not {list(found.shape)}."
        )
        return found.to(y.dtype)

    def suited_to(self, model: Any) -> Self:
        is_bare = isinstance(model, ScmaDecoder) and model.design is None
        # A classical rival that is tuned beside a design keeps the codebook that it was built for.
        if is_bare and (isinstance(model.codebook, nn.Parameter) or self.design is not None):
            return self._with_design(_CodebookOf(model))
        return super().suited_to(model)

    def score(self, batch: Batch, result: Any) -> Samples:
        sent = batch.truth.bits
        _check_codebook(getattr(result, "codebook", None), batch.truth.codebook[0])
        fields, samples = read_estimate(result, {"llr": sent.shape, "bits": sent.shape}, sent)
        return samples | bit_samples(fields["bits"], sent)

    def loss(self, result: Any, truth: ScmaTruth) -> Tensor:
        return (bit_loss(fields_of(result, ["llr"])["llr"], truth.bits) + 1e-3).log()

    def references(self, batch: Batch) -> dict[str, Samples]:
        """On imperfect hardware whose likelihood has a closed form, MPA with that likelihood."""
        has_amplifier, has_error = self.saturation is not None, self.channel_error_db is not None
        is_perfect = not (has_amplifier or has_error or self.adc_bits or self.impulse_rate)
        if is_perfect or self.distortion is not None or (has_amplifier and has_error):
            return {}
        oracle = ScmaMpa(batch.truth.codebook[0], likelihood=self.front_end)
        return {ORACLE: self.score(batch, oracle(*batch.inputs))}

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Any] = ()) -> int:
        graph = FactorGraph(self.codebook)
        per_block = 4 * 16 * graph.bands * (graph.words**graph.degree + graph.users * self.diversity)
        return max(1, min(4096, int(memory_gb * 2**30 / per_block)) // self.blocks)

    def build_model(self, description: Mapping[str, Any]) -> nn.Module:
        require(
            isinstance(description, Mapping), f"A model is described by `type` and options, not by {description!r}."
        )
        return super().build_model(self._with_codebook(description))

    def _with_codebook(self, description: Mapping[str, Any]) -> dict[str, Any]:
        filled = dict(description)
        if filled.get("type") in TAKE_A_CODEBOOK:
            filled["codebook"] = to_plain(self.codebook)
        if isinstance(filled.get("design"), Mapping):
            filled["design"] = self._with_codebook(filled["design"])
        return filled


class _CodebookOf(nn.Module):
    """A decoder's own codebook, as a design."""

    def __init__(self, decoder: ScmaDecoder[Any]) -> None:
        super().__init__()
        self.decoder = decoder

    def forward(self) -> Tensor:
        return as_tensor("codebook", self.decoder.assumed_codebook())


def _check_codebook(assumed: Any, sent: Tensor) -> None:
    """A mismatched decoder may be the subject of a study, so it is scored, but not in silence."""
    if assumed is None or sent.is_meta:
        return
    assumed = constant(assumed, sent).to(sent.dtype)
    if assumed.shape != sent.shape or not torch.allclose(assumed, sent, rtol=1e-3, atol=1e-4):
        notify(
            "A decoder assumes another codebook than the one that was sent. To send its codebook, give that as "
            "task.codebook. To learn one, give the model an attribute `design`, a module that returns it."
        )
