"""The benchmarks of the bare solvers."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from unfolded.data.scenarios import change_scenario
from unfolded.data.sparse_problems import MATRICES, SparseTruth, draw_matrices, draw_measurements
from unfolded.errors import check_choice, check_flag, check_integer, check_number, require
from unfolded.evaluation.metrics import BER, Metric
from unfolded.evaluation.tasks.base import Batch, Samples, Task
from unfolded.solvers.component import to_plain
from unfolded.solvers.factor_graph import FactorGraph
from unfolded.solvers.linalg import add_diagonal, matvec, solve
from unfolded.solvers.loop import Solver
from unfolded.system.draws import Draws
from unfolded.system.modulation import encode, word_bits
from unfolded.system.scenario import Scenario
from unfolded.system.simulate import linear
from unfolded.tensors import abs2, cast

NMSE = Metric("nmse_db", "NMSE (dB)", "nmse", scale="db")


def nmse(estimate: Tensor, truth: Tensor) -> Tensor:
    """Per frame [B]."""
    scale = truth.flatten(1).abs().amax(1, keepdim=True)
    return abs2((estimate - truth).flatten(1) / scale).sum(1) / abs2(truth.flatten(1) / scale).sum(1)


def bit_samples(bits: Tensor, truth: Tensor) -> Samples:
    errors = (bits != truth).flatten(1).sum(1)
    return {"ber": errors.double() / truth[0].numel(), "bit_errors": errors}


@dataclass(frozen=True, kw_only=True)
class SparseTask(Task):
    """Recover a Bernoulli-Gaussian x from y = A x + w. A model is called with (A, y[, noise_var]) and gives `.mean`."""

    kind = "sparse"
    metrics = (NMSE, Metric("median_nmse_db", "Median NMSE (dB)", "nmse", "median", "db"))
    snr_convention = "E||Ax||^2 / E||w||^2"
    plotted = ("nmse_db",)

    snr_db: float = 40.0
    rows: int = 250
    columns: int = 500
    density: float = 0.1
    is_complex: bool = False
    matrix: str = "gaussian"
    condition: float = 100.0  # of an ill-conditioned matrix, whose singular values fall geometrically
    correlation: float = 0.5  # of neighbouring rows and columns of a correlated one
    frames_per_matrix: int = 32
    noise_known: bool = False

    def __post_init__(self) -> None:
        linear("task.snr_db", self.snr_db)
        for name in ("rows", "columns", "frames_per_matrix"):
            check_integer(f"task.{name}", getattr(self, name), 1, 2**13)
        check_number("task.density", self.density, 0, 1, strict=True)
        check_choice("task.matrix", self.matrix, MATRICES)
        check_number("task.condition", self.condition, 1)
        check_number("task.correlation", self.correlation, -1, 1, strict=True)
        check_flag("task.is_complex", self.is_complex)
        check_flag("task.noise_known", self.noise_known)

    def frames(
        self,
        indices: Iterable[int],
        seed: int = 0,
        split: str = "test",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Batch:
        draws = Draws(seed, split, indices)
        numbers, which = (torch.tensor(draws.indices) // self.frames_per_matrix).unique(return_inverse=True)
        family = (self.matrix, self.is_complex, self.condition, self.correlation)
        matrices = draw_matrices(Draws(seed, split, numbers.tolist()), (self.rows, self.columns), *family)
        matrix = matrices[0] if len(matrices) == 1 else matrices[which]
        y, truth = draw_measurements(draws, matrix, self.density, linear("snr_db", self.snr_db))
        return cast(Batch((matrix, y, truth.noise_var) if self.noise_known else (matrix, y), truth), dtype, device)

    def score(self, batch: Batch, result: Any) -> Samples:
        return {"nmse": nmse(result.mean, batch.truth.x)}

    def references(self, batch: Batch) -> dict[str, Samples]:
        """LMMSE on the true support."""
        precise = cast(batch, torch.complex128)
        (matrix, y, *_), truth = precise.inputs, precise.truth
        assert isinstance(truth, SparseTruth)
        support = truth.x != 0
        order = support.byte().argsort(dim=1, descending=True, stable=True)[:, : int(support.sum(1).max())]
        columns = matrix.expand(len(y), -1, -1).take_along_dim(order[:, None], 2) * support.gather(1, order)[:, None]
        values = solve(add_diagonal(columns.mH @ columns, truth.noise_var[:, None]), matvec(columns.mH, y))
        return {"oracle support": {"nmse": nmse(values, truth.x.gather(1, order))}}

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Solver[Any]] = ()) -> int:
        per_frame = 6 * 16 * self.rows * self.columns
        return max(1, min(self.frames_per_matrix, 32, int(memory_gb * 2**30 / per_frame)))


@dataclass(frozen=True)
class ScmaTruth:
    bits: Tensor  # [B, blocks, K, log2 C]


@dataclass(frozen=True, kw_only=True)
class ScmaTask(Task):
    """Detect SCMA blocks over known channels. A model is called with (y, h, noise_var) and gives `.llr`."""

    kind = "scma"
    metrics = (BER,)
    plotted = ("ber",)
    snr_convention = "Eb/N0"

    snr_db: float = 16.0
    fading: str = "rayleigh"  # or "none"
    blocks: int = 256  # per frame
    diversity: int = 1  # antennas
    codebook: Any = field(default_factory=lambda: Scenario().codebook, repr=False)

    def __post_init__(self) -> None:
        linear("task.snr_db", self.snr_db)
        check_choice("task.fading", self.fading, ("rayleigh", "none"))
        check_integer("task.blocks", self.blocks, 1, 2**16)
        check_integer("task.diversity", self.diversity, 1, 1024)
        object.__setattr__(self, "codebook", change_scenario(Scenario(), {"codebook": self.codebook}).codebook)

    def frames(
        self,
        indices: Iterable[int],
        seed: int = 0,
        split: str = "test",
        dtype: torch.dtype = torch.complex64,
        device: torch.device | str = "cpu",
    ) -> Batch:
        draws, (users, count, bands) = Draws(seed, split, indices), self.codebook.shape
        bits = int(math.log2(count))
        words = draws.integers("data", count, self.blocks, users)
        h = draws.complex_normal("fading", self.blocks, users, bands, self.diversity)
        h = h if self.fading == "rayleigh" else torch.ones_like(h)
        noise_var = 1 / (bits * linear("snr_db", self.snr_db))
        y = (h * encode(words.mT, torch.from_numpy(self.codebook)).transpose(1, 2)[..., None]).sum(2)
        y = y + noise_var**0.5 * draws.complex_normal("noise", *y.shape[1:])
        return cast(Batch((y, h, noise_var), ScmaTruth(word_bits(words, bits))), dtype, device)

    def score(self, batch: Batch, result: Any) -> Samples:
        return bit_samples(result.llr <= 0, batch.truth.bits)

    def batch_size(self, memory_gb: float = 1.0, models: Iterable[Solver[Any]] = ()) -> int:
        graph = FactorGraph(self.codebook)
        per_block = 4 * 16 * graph.bands * (graph.words**graph.degree + graph.users * self.diversity)
        return max(1, min(4096, int(memory_gb * 2**30 / per_block)) // self.blocks)

    def build_model(self, description: Mapping[str, Any]) -> Solver[Any]:
        require(
            isinstance(description, Mapping), f"A model is described by `type` and options, not by {description!r}."
        )
        codebook = {"codebook": to_plain(self.codebook)} if description.get("type") == "ScmaMpa" else {}
        return super().build_model({**description, **codebook})
