"""What the multi-user stages share. A link is one (user, RIS) pair."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded.errors import require
from unfolded.receivers.multi_user.problem import Problem
from unfolded.system.channels import coordinates, transmit
from unfolded.system.modulation import codeword_moment
from unfolded.tensors import abs2, constant, flushed_exp, log_sum_exp, map_tensors


@dataclass(frozen=True)
class Doubt:
    """A link's cascade has mean `share` times its path, plus `diffuse`: what it would be if the path were wrong."""

    path_var: Tensor  # [B, K, R], the power of the path's error in units of gain
    confidence: Tensor  # [B, K, R], the probability that the path is the right one
    share: Tensor  # [B, K, R, T], the same without slot t's own evidence
    diffuse: Tensor | None  # [B, K, R, T, D]
    diffuse_power: Tensor  # [B, K, R, T], its second moment in units of gain
    excess: Tensor  # [B, R, T, S], residual power that nothing above accounts for, in units of gain


@dataclass(frozen=True)
class Direct:
    """The users' paths straight to the BS. Each is a polynomial in time, at any antenna, under a frequency offset."""

    terms: Tensor  # [B], of the polynomials; 0 in a frame without direct paths
    offsets: Tensor  # [B, K]
    channel: Tensor  # [B, K, T, M]
    residual_var: Tensor  # [B, M], of what their fit left
    error_var: Tensor  # [B, M], what their error adds to a sample


@dataclass(frozen=True)
class State:
    """An optional part is None while it is zero in every frame, which saves its cost."""

    problem: Problem
    angles: Tensor  # eta [B, K, R, 2]
    nearness: Tensor | None  # [B, K, R], if waves are spherical
    offsets: Tensor | None  # [B, K, R], in cycles per block
    gains: Tensor  # psi [B, K, R], referred to the RIS's centre and the block's middle
    path: Tensor  # the cascade that these give [B, K, R, T, D]
    doubt: Doubt
    direct: Direct | None
    symbols: Tensor  # mean of x, pilots included [B, K, T, S]
    symbol_var: Tensor  # [B, K, T, S]
    log_posterior: Tensor  # [B, K, T, C]
    grid_log_prob: Tensor  # [B, K, R, G], from the latest search
    noise_var: Tensor  # [B]
    _scratch: dict[str, Any] = field(default_factory=dict)

    def kept_by(self, stage: object) -> Any:
        """What `stage` left with `keeping`. No other stage reads it."""
        return self._scratch[_key(stage)]

    def is_tracked_by(self, stage: object) -> bool:
        return _key(stage) in self._scratch

    def keeping(self, stage: object, scratch: Any) -> "State":
        """With `scratch` put aside for `stage`: a tensor, dict or dataclass, with the frame axis first."""
        return replace(self, _scratch=self._scratch | {_key(stage): scratch})

    @property
    def sources(self) -> Tensor:
        """The angles, and any nearness [B, K, R, J]."""
        return coordinates(self.angles, self.nearness)

    @property
    def links(self) -> Tensor:
        """The mean cascade of each link [B, K, R, T, D]."""
        share, diffuse = self.doubt.share, self.doubt.diffuse

        def compute() -> Tensor:
            likely = share[..., None] * self.path
            return likely if diffuse is None else likely + diffuse

        return self.problem.latest("links", (self.path, share, diffuse), compute)

    @property
    def cascade(self) -> Tensor:
        """The sum of each user's links [B, K, T, D]."""
        links = self.links
        return self.problem.latest("cascade", (links,), lambda: links.sum(2))

    @property
    def through_ris(self) -> Tensor:
        """y without the direct paths [B, T, S, D]."""
        if self.direct is None:
            return self.problem.y
        return self.problem.y - transmit(self.symbols, self.problem.inside(self.direct.channel))

    @property
    def residual(self) -> Tensor:
        inputs = (self.cascade, self.symbols, self.direct)
        return self.problem.latest("residual", inputs, lambda: self.through_ris - transmit(self.symbols, self.cascade))

    def measured_noise(self, residual: Tensor) -> Tensor:
        """N0 as told, else measured where no RIS reaches, else in `residual` along H's weakest direction."""
        problem = self.problem
        if problem.known_noise_var is not None:
            return problem.known_noise_var.maximum(problem.noise_floor)
        spare, outside = problem.antennas - problem.rank, problem.outside_energy
        if self.direct is not None:
            beside_direct = (self.direct.residual_var * problem.is_outside).sum(1) * problem.samples
            outside = torch.where(self.direct.terms > 0, beside_direct, outside)
        outside = outside / (spare.clamp_min(1) * problem.samples)
        weakest = abs2(residual[..., -1]).mean((1, 2))
        return torch.where(spare > 0, outside, weakest).maximum(problem.noise_floor)

    def placed(self, sources: Tensor, gains: Tensor) -> "State":
        """With these parameters, and `path` not yet brought up to date. `sources` may leave the nearness out."""
        nearness = sources[..., 2] if sources.shape[-1] == 3 else self.nearness
        return replace(self, angles=sources[..., :2], nearness=nearness, gains=gains)

    def with_paths(self, angles: Tensor, gains: Tensor) -> "State":
        """With each link at `angles` [B, K, R, 2], or 3 with the nearness, and `gains` [B, K, R]."""
        links = list(self.gains.shape)
        require(
            list(gains.shape) == list(angles.shape[:-1]) == links and 2 <= angles.shape[-1] <= self.sources.shape[-1],
            f"with_paths takes angles {[*links, 2]} and gains {links}, not {[*angles.shape]} and {[*gains.shape]}.",
        )
        state = self.placed(angles, gains)
        response = self.problem.cascades(self.problem.ris.response(state.sources), self.offsets)
        return replace(state, path=gains[..., None, None] * response)

    def with_beliefs(self, log_posterior: Tensor) -> "State":
        """With the symbols' mean and variance under `log_posterior` [B, K, T, C], which need not be normalised."""
        log_posterior = log_posterior - log_sum_exp(log_posterior, (-1,))[..., None]
        return self.believing(log_posterior)

    def believing(self, log_posterior: Tensor) -> "State":
        """`with_beliefs`, for a normalised posterior."""
        probabilities, words = flushed_exp(log_posterior), constant(self.problem.codebook, self.problem.y)
        # As a sum over pairs of codewords, the variance stays accurate where it is tiny.
        gaps = abs2(words[:, :, None] - words[:, None]).flatten(1, 2) / 2  # [K, C C, S]
        by_word = probabilities.mT.contiguous()
        pairs = (by_word[:, :, :, None] * by_word[:, :, None]).flatten(2, 3).clamp_min(1e-20)  # [B, K, C C, T]
        symbols = self.problem.pilots + codeword_moment(probabilities, words)
        return replace(self, symbols=symbols, symbol_var=(gaps.mT @ pairs).mT.contiguous(), log_posterior=log_posterior)

    def doubting(self, **changes: Tensor | None) -> "State":
        return replace(self, doubt=replace(self.doubt, **changes))  # type: ignore[arg-type]

    def taken_as_certain(self) -> "State":
        """With every path trusted, as the paper does."""
        none = map_tensors(torch.zeros_like, self.doubt)
        certain = replace(none, confidence=none.confidence + 1, share=none.share + 1, excess=self.doubt.excess)
        return replace(self, doubt=certain)


def _key(stage: object) -> str:
    """Its class's name, unless it has a `scratch_name` for its subclasses to share."""
    return getattr(stage, "scratch_name", type(stage).__name__)


def blank_state(problem: Problem, grid_points: int) -> State:
    """Nothing known but the pilots."""
    frames, users, slots, bands = problem.pilots.shape
    links, zeros = (frames, users, problem.channel.shape[1]), problem.y.real.new_zeros
    state = State(
        problem=problem,
        angles=zeros(*links, 2),
        nearness=None if problem.ris.wavelength is None else zeros(links),
        offsets=None,
        gains=problem.y.new_zeros(links),
        path=problem.y.new_zeros(*links, slots, problem.y.shape[-1]),
        doubt=Doubt(
            path_var=zeros(links),
            confidence=zeros(links),
            share=zeros(*links, slots),
            diffuse=None,
            diffuse_power=zeros(*links, slots) + 1,
            excess=zeros(frames, links[2], slots, bands),
        ),
        direct=None,
        symbols=problem.pilots,
        symbol_var=constant(np.square(np.abs(problem.codebook)).mean(1), problem.y)[:, None].expand_as(problem.pilots),
        log_posterior=zeros(frames, users, slots, problem.graph.words),
        grid_log_prob=zeros(*links, grid_points),
        noise_var=zeros(frames),
    )
    return replace(state, noise_var=state.measured_noise(problem.y))
