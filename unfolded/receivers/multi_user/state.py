"""What the multi-user stages share. A link is one (user, RIS) pair."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded.receivers.multi_user.problem import Problem
from unfolded.support.errors import require
from unfolded.support.shortcuts import reused
from unfolded.support.tensors import abs2, constant, flushed_exp, log_sum_exp
from unfolded.system.channels import transmit
from unfolded.system.fitting.path_set import PathSet
from unfolded.system.waveform.modulation import codeword_moment

# The confidence from which a link's path counts as found.
FOUND = 0.99
# A residual is still falling if a round leaves less than this share of its power.
FALLING = 0.85
# Of the noise, and of y: a residual of so much power counts as little.
NEAR_NOISE, LITTLE = 1.5, 1e-3
# The log odds that a user sent, until a search has tested that.
SURELY_SENT = 100.0


@dataclass(frozen=True)
class Uncertainty:
    """A link's cascade has mean `share` times its path, plus `diffuse`: what it would be if the path were wrong."""

    path_var: Tensor  # [B, K, R], the power of the path's error in units of gain
    confidence: Tensor  # [B, K, R], the probability that the path is the right one
    share: Tensor  # [B, K, R, T], the same without slot t's own evidence
    diffuse: Tensor | None  # [B, K, R, T, D]
    diffuse_power: Tensor  # [B, K, R, T], its second moment in units of gain
    excess: Tensor  # [B, R, T, S], residual power that nothing above accounts for, in units of gain
    activity: Tensor  # [B, K], ln P(sent) / P(silent)
    spread: Tensor | None = None  # [B, K, R, 2, 2], what rival directions add to a lone RIS's angles' covariance


@dataclass(frozen=True)
class Direct:
    """The users' paths straight to the BS. Each is a polynomial in time, at any antenna, under a frequency offset."""

    terms: Tensor  # [B], of the polynomials; 0 in a frame without direct paths
    offsets: Tensor  # [B, K]
    channel: Tensor  # [B, K, T, M]
    for_data: Tensor  # the same, smoothed over a wide band's subcarriers wherever wrong symbols may have bent it
    residual_var: Tensor  # [B, M], of what their fit left
    error_var: Tensor  # [B, M], what their error adds to a sample
    bent_var: Tensor | None = None  # [B, T], what it adds beyond that on the subcarriers that are suspect


@dataclass(frozen=True)
class Progress:
    """What the stages of a round tell the stopping rule."""

    is_done: Tensor  # [B]: all that another round would add is the last step of the fit, which the result takes
    is_unsettled: Tensor  # [B]: the model has changed, and the angles have yet to follow
    power_before: Tensor  # [B], the residual's when the round began


@dataclass(frozen=True)
class MultiUserState:
    """What a stage of a `MultiUserReceiver` reads and returns. The manual lists its public parts.

    An optional part is None while it is zero in every frame, which saves its cost.
    """

    problem: Problem
    paths: PathSet  # each link's strongest first
    path: Tensor  # the cascade that each link's paths give together [B, K, R, T, D]
    uncertainty: Uncertainty
    direct: Direct | None
    symbols: Tensor  # mean of x, pilots included [B, K, T, S]
    symbol_var: Tensor  # [B, K, T, S]
    log_posterior: Tensor  # [B, K, T, C]
    grid_log_prob: Tensor  # [B, K, R, G], from the latest search
    noise_var: Tensor  # [B]
    progress: Progress
    _scratch: dict[str, Any] = field(default_factory=dict)

    def kept_by(self, stage: object) -> Any:
        """What `stage` left with `keeping`. No other stage reads it."""
        return self._scratch[_key(stage)]

    def keeping(self, stage: object, scratch: Any) -> Self:
        """With `scratch` put aside for `stage`: a tensor, dict or dataclass, with the frame axis first."""
        return replace(self, _scratch=self._scratch | {_key(stage): scratch})

    @property
    def angles(self) -> Tensor:
        """eta, of each link's first path [B, K, R, 2]."""
        return self.paths.angles[:, :, :, 0]

    @property
    def sources(self) -> Tensor:
        """The same with any nearness [B, K, R, J]."""
        return self.paths.space.sources(self.arrivals)

    @property
    def arrivals(self) -> Tensor:
        """The same with any delay, as `PathSpace` holds it."""
        return self.paths.arrivals[:, :, :, 0]

    @property
    def gains(self) -> Tensor:
        """psi, of each link's first path [B, K, R]."""
        return self.paths.gains[..., 0]

    @property
    def is_found(self) -> Tensor:
        """[B, K, R]: the search is sure of the link."""
        return self.uncertainty.confidence > FOUND

    @property
    def is_silent(self) -> Tensor:
        """[B, K]: the user's paths are switched off."""
        return ~self.paths.active.flatten(2).any(2)

    @property
    def sent(self) -> Tensor:
        """`symbols`, but zero for a user who is silent. The search alone still needs that user's pilots."""
        return self.symbols * ~self.is_silent[..., None, None]

    @property
    def is_acquired(self) -> Tensor | None:
        """[B]: every link is found, and reflections are being fitted. None while no frame has any."""
        if self.paths.gains.shape[-1] == 1:
            return None
        return self.paths.any_reflections & self.is_found.all((1, 2)) & ~self.is_silent.any(1)

    @property
    def links(self) -> Tensor:
        """The mean cascade of each link [B, K, R, T, D]."""
        return _links(self.problem, self.path, self.uncertainty.share, self.uncertainty.diffuse)

    @property
    def cascade(self) -> Tensor:
        """The sum of each user's links [B, K, T, D]."""
        return _cascade(self.problem, self.links)

    @property
    def through_ris(self) -> Tensor:
        """y without the direct paths [B, T, S, D]."""
        return _through_ris(self.problem, self.symbols, self.direct)

    @property
    def residual(self) -> Tensor:
        return _residual(self.problem, self.cascade, self.symbols, self.direct)

    @property
    def without_direct(self) -> Tensor:
        """y without the direct paths, at all the rotated antennas [B, T, S, M]."""
        whole_y = self.problem.whole_y
        return whole_y if self.direct is None else whole_y - transmit(self.symbols, self.direct.channel)

    @property
    def without_links(self) -> Tensor:
        """y without what came through the RISs, likewise."""
        return self.problem.with_inside(self.problem.y - transmit(self.symbols, self.cascade), self.problem.whole_y)

    @property
    def whole_residual(self) -> Tensor:
        """y without either, likewise. `residual` is its part in the dimensions that H spans."""
        return self.problem.with_inside(self.residual, self.without_direct)

    @property
    def residual_power(self) -> Tensor:
        """Per sample and dimension [B]."""
        return _residual_power(self.problem, self.residual)

    @property
    def is_steady(self) -> Tensor:
        """[B]: the residual has stopped falling, so what it holds is not merely on its way out."""
        progress = self.progress
        return ((self.residual_power > FALLING * progress.power_before) | progress.is_done) & ~progress.is_unsettled

    @property
    def is_explained(self) -> Tensor:
        """[B]: the residual is little but noise, or else a small share of y. In a few slots, wrong paths leave more."""
        received = abs2(self.problem.y.detach()).mean((1, 2)).sum(-1) / self.problem.rank
        return self.residual_power < NEAR_NOISE * self.noise_var + LITTLE * received

    @property
    def kept_share(self) -> Tensor:
        """[B]: what the direct paths' fit leaves of any other signal's energy. In a narrow band it is nearly all."""
        if self.direct is None or self.problem.band is None:
            return torch.ones_like(self.noise_var)
        return 1 - self.direct.terms.to(self.noise_var.dtype) * self.problem.direct_unknowns / self.problem.samples

    def columns(self, count: int = 1) -> Tensor:
        """`PathSet.columns` of each link's first `count` paths."""
        return _columns(self.problem, self.paths.values, self.paths.active, self.paths.is_fitted, count)

    def measured_noise(self, residual: Tensor) -> Tensor:
        """N0 as told, else measured where no RIS reaches, else in `residual` along H's weakest direction."""
        return _noise_var(self.problem, residual, self.direct)

    def with_path_set(self, paths: PathSet) -> Self:
        return replace(self, paths=paths, path=paths.cascades(self.problem.channel, self.problem.phases))

    def with_paths(self, angles: Tensor, gains: Tensor) -> Self:
        """With each link's first path at `angles` [B, K, R, 2], or more of its `arrivals`, and `gains` [B, K, R]."""
        links = list(self.gains.shape)
        require(
            list(gains.shape) == list(angles.shape[:-1]) == links and 2 <= angles.shape[-1] <= self.arrivals.shape[-1],
            f"with_paths takes angles {[*links, 2]} and gains {links}, not {[*angles.shape]} and {[*gains.shape]}.",
        )
        state = self.with_path_set(self.paths.with_first(angles[:, :, :, None], gains[..., None]))
        # A last step of the fit would undo what the caller means to set.
        return replace(state, progress=replace(self.progress, is_done=torch.zeros_like(self.progress.is_done)))

    def with_beliefs(self, log_posterior: Tensor) -> Self:
        """With the symbols' mean and variance under `log_posterior` [B, K, T, C], which need not be normalised."""
        log_posterior = log_posterior - log_sum_exp(log_posterior, (-1,))[..., None]
        return self.with_posterior(log_posterior)

    def with_posterior(self, log_posterior: Tensor) -> Self:
        """`with_beliefs`, for a normalised posterior."""
        probabilities = flushed_exp(log_posterior)
        words = constant(self.problem.codebook, self.problem.y)
        # As a sum over pairs of codewords, the variance stays accurate where it is tiny.
        gaps = abs2(words[:, :, None] - words[:, None]).flatten(1, 2) / 2  # [K, C C, S]
        by_word = probabilities.mT.contiguous()
        pairs = (by_word[:, :, :, None] * by_word[:, :, None]).flatten(2, 3).clamp_min(1e-20)  # [B, K, C C, T]
        variance = self.problem.words.by_row((gaps.mT @ pairs).mT.contiguous())
        variance = self.problem.where_heard(variance * ~self.is_silent[..., None, None])
        symbols = self.problem.where_heard(self.problem.words.by_row(codeword_moment(probabilities, words)))
        return replace(self, symbols=self.problem.pilots + symbols, symbol_var=variance, log_posterior=log_posterior)

    def with_uncertainty(self, **changes: Tensor | None) -> Self:
        return replace(self, uncertainty=replace(self.uncertainty, **changes))  # type: ignore[arg-type]

    def with_progress(self, is_done: Tensor | bool = False, is_unsettled: Tensor | bool = False) -> Self:
        done = self.progress.is_done | is_done
        unsettled = self.progress.is_unsettled | is_unsettled
        return replace(self, progress=Progress(done, unsettled, self.progress.power_before))

    def restarted(self, problem: Problem) -> "MultiUserState":
        """With nothing known of `problem` but the pilots. The stages keep their scratch."""
        return replace(blank_state(problem, self.grid_log_prob.shape[-1]), _scratch=self._scratch)

    def in_new_round(self) -> Self:
        no = torch.zeros_like(self.problem.finite)
        return replace(self, progress=Progress(no, no, self.residual_power))

    def taken_as_found(self, is_found: Tensor) -> Self:
        """With no other direction left for the links that `is_found` [B, K, R] marks."""
        known = self.uncertainty
        is_sought = ~is_found[..., None]
        return self.with_uncertainty(
            confidence=known.confidence.masked_fill(is_found, 1),
            share=known.share.masked_fill(~is_sought, 1),
            diffuse=None if known.diffuse is None else known.diffuse * is_sought[..., None],
            diffuse_power=known.diffuse_power * is_sought,
            spread=None if known.spread is None else known.spread * is_sought[..., None],
        )

    def taken_as_certain(self) -> Self:
        """With every path trusted, as the paper does."""
        state = self.taken_as_found(torch.ones_like(self.is_found))
        return state.with_uncertainty(path_var=torch.zeros_like(self.uncertainty.path_var))


State = MultiUserState


# Several stages of a round ask for each of these.
@reused
def _links(problem: Problem, path: Tensor, share: Tensor, diffuse: Tensor | None) -> Tensor:
    likely = share[..., None] * path
    return likely if diffuse is None else likely + diffuse


@reused
def _cascade(problem: Problem, links: Tensor) -> Tensor:
    return links.sum(2)


def _through_ris(problem: Problem, symbols: Tensor, direct: Direct | None) -> Tensor:
    return problem.y if direct is None else problem.y - transmit(symbols, problem.inside(direct.channel))


@reused
def _residual(problem: Problem, cascade: Tensor, symbols: Tensor, direct: Direct | None) -> Tensor:
    return _through_ris(problem, symbols, direct) - transmit(symbols, cascade)


@reused
def _residual_power(problem: Problem, residual: Tensor) -> Tensor:
    energy = torch.view_as_real(residual.detach()).square().sum((1, 2, 3, 4))
    return energy / (problem.samples * problem.noise_share * problem.rank)


@reused
def _columns(problem: Problem, values: Tensor, active: Tensor, is_fitted: Tensor, count: int) -> Tensor:
    is_free = problem.space.is_free(active[..., :count], is_fitted)
    return problem.space.columns(values[:, :, :, :count], is_free, problem.channel, problem.phases)


@reused
def _noise_var(problem: Problem, residual: Tensor, direct: Direct | None) -> Tensor:
    if problem.known_noise_var is not None:
        return problem.known_noise_var.maximum(problem.noise_floor)
    spare = problem.live_antennas - problem.rank
    outside = problem.outside_energy
    if direct is not None:
        beside_direct = (direct.residual_var * problem.is_outside).sum(1) * problem.samples
        outside = torch.where(direct.terms > 0, beside_direct, outside)
    outside = outside / (spare.clamp_min(1) * problem.samples)
    weakest = abs2(residual[..., -1]).mean((1, 2))
    return (torch.where(spare > 0, outside, weakest) / problem.noise_share).maximum(problem.noise_floor)


def _key(stage: object) -> str:
    return f"{type(stage).__name__} at {id(stage):#x}"


def blank_state(problem: Problem, grid_points: int) -> State:
    """Nothing known but the pilots."""
    frames, users, slots, bands = problem.pilots.shape
    links = (frames, users, problem.channel.shape[1])
    zeros = problem.y.real.new_zeros
    word_var = constant(np.square(np.abs(problem.codebook)).mean(1), problem.y)[:, None]
    state = State(
        problem=problem,
        paths=PathSet.blank(problem.space, zeros(links)),
        path=problem.y.new_zeros(*links, slots, problem.y.shape[-1]),
        uncertainty=Uncertainty(
            path_var=zeros(links),
            confidence=zeros(links),
            share=zeros(*links, slots),
            diffuse=None,
            diffuse_power=zeros(*links, slots) + 1,
            excess=zeros(frames, links[2], slots, bands),
            activity=zeros(frames, users) + SURELY_SENT,
        ),
        direct=None,
        symbols=problem.pilots,
        symbol_var=problem.words.by_row(word_var.expand(frames, users, problem.plan.words, -1)),
        log_posterior=zeros(frames, users, problem.plan.words, problem.graph.words),
        grid_log_prob=zeros(*links, grid_points),
        noise_var=zeros(frames),
        progress=Progress(torch.zeros_like(problem.finite), torch.zeros_like(problem.finite), zeros(frames)),
    )
    state = state if problem.log_prior is None else state.with_beliefs(problem.log_prior)
    return replace(state, noise_var=state.measured_noise(problem.y))
