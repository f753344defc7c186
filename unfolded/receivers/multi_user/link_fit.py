"""One link's paths, with the other links cancelled. The residual is carried back to the RIS's N elements first."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from unfolded.receivers.multi_user.sensing import link_grams, link_matches
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.uncertainty import sample_variance
from unfolded.solvers.linalg import identity, whiten
from unfolded.system.arrays import Array
from unfolded.system.fitting.fitter import UNIT_GAIN, Fit, Fitter
from unfolded.system.fitting.path_fit import PathFit, by_real_parameter
from unfolded.system.fitting.path_set import PathSet
from unfolded.tensors import abs2, one_if_zero, where

# Grid points per element along each axis.
OVERSAMPLING = 2
# The longest move of a path in one step, in beamwidths, and the least damping that single precision allows.
STEP_LIMIT, DAMPING = 0.3, 1e-5
# A path this far below its link's strongest is rounding error.
ROUNDING = 1e-7
# Single precision knows what the other paths leave of a direction's energy to this share of it.
LEAST_ENERGY = 1e-4
# Where the identity stands in for a link's Gram matrix, steps would overshoot unless it counted this much more.
CAUTION = 1.25


@dataclass(frozen=True)
class Survey:
    """The residual as each RIS's elements see it, weighted so that noise alone has unit variance."""

    match: Tensor  # V^H residual [B, K, R, N]
    sample_weight: Tensor  # [B, T, S]
    antenna_weight: Tensor  # [B, D]
    energy: Tensor  # of a direction, on average [B, K, R]
    least_level: Tensor  # [B, K, R]
    most_level: Tensor  # [B, 1, 1]

    @classmethod
    def of(cls, state: State) -> "Survey":
        return state.problem.latest("survey", (state.residual, state.uncertainty), lambda: cls._computed(state))

    @classmethod
    def _computed(cls, state: State) -> "Survey":
        problem, weight = state.problem, 1 / sample_variance(state)
        weight = weight / weight.mean((1, 2), keepdim=True)
        power = (weight.flatten(1)[:, None] @ abs2(state.residual).flatten(1, 2))[:, 0] / problem.samples
        by_antenna = 1 / power.maximum(state.noise_var[:, None])
        weighted = state.residual * by_antenna[:, None, None]
        match = link_matches(problem, state.symbols * weight[:, None], weighted, state.paths.offsets)
        through = (abs2(problem.channel).sum(-1) * by_antenna[:, None]).sum(-1)  # [B, R]
        sent = (abs2(state.symbols) * weight[:, None]).sum((2, 3))  # [B, K]
        energy = one_if_zero(sent[..., None] * through[:, None])
        unresolved = torch.full_like(energy, ROUNDING)
        if problem.channel_error is not None:
            # An error in H's angles leaves a residual that looks like a path beside the true one.
            error = abs2(problem.channel_error).sum((1, 3, 4)) / one_if_zero(abs2(problem.channel).sum((2, 3)))
            unresolved = unresolved + error[:, None] / 4
        # Were the whole residual spread evenly over the links' elements, a direction would hold about this much.
        most = 1.5 * problem.samples * problem.rank[:, None, None] / match[0].numel()
        return cls(match, weight, by_antenna, energy, (unresolved * energy * abs2(state.gains)).clamp_min(1), most)

    def noise_level(self, score: Tensor) -> Tensor:
        """What a new path must stand out from [B, K, R], given the `score` of every direction [B, K, R, G]."""
        return typical(score).minimum(self.most_level).maximum(self.least_level)


def typical(score: Tensor) -> Tensor:
    """The mean of `score` [..., G] but for its peaks. Errors that are not paths, such as an element's, raise it."""
    return score[..., :: 1 + score.shape[-1] // 96].median(-1).values / math.log(2)


@dataclass(frozen=True)
class Trials:
    """What one more path would do to each link's fit at each of C places [L, C], to first order."""

    worth: Tensor  # the fall in the cost, once the other paths have moved to suit it
    gain: Tensor
    variance: Tensor  # of that gain, E |error|^2
    pseudo_variance: Tensor  # E error^2: the other paths can make up for some phases of it better than for others
    overlap: Tensor  # [L, n, C], with the fit's whitened real parameters
    factor: Tensor  # [L, n, n], which whitens them

    def shift(self, overlap: Tensor) -> Tensor:
        """[L, n, C']: a gain g at the places of `overlap` moves the fit's real parameters by Re(this times g)."""
        return -torch.linalg.solve_triangular(self.factor.mT.to(overlap.dtype), overlap.conj(), upper=True)


@dataclass(frozen=True)
class LinkModel:
    """The squared error of each of L = B K R links as a function of its field, less that of the present `field`.

    Measuring from the present field keeps single precision accurate at any SNR.
    """

    gram: Tensor | None  # V^H V [L, N, N]; None where it is as good as a multiple of the identity
    multiple: Tensor  # that one [L, 1]
    match: Tensor  # V^H residual [L, N]
    field: Tensor  # [L, N]
    ris: Array  # each link's [L, 1]

    @classmethod
    def of(cls, state: State) -> "LinkModel":
        problem, care, survey, gram = state.problem, state.problem.care, Survey.of(state), None
        even = CAUTION * survey.energy / problem.ris.tensor("present", survey.energy).sum(-1)
        if care.is_coupled or care.any_uneven:
            gram = link_grams(problem, state.symbols * survey.sample_weight.sqrt()[:, None], survey.antenna_weight)
            if not (care.is_coupled or care.all_uneven):
                gram = where(care.is_uneven, gram, even[..., None, None] * identity(gram))
        match, field = survey.match.flatten(0, 2), state.paths.field(problem.ris).flatten(0, 2)
        ris = problem.ris.repeated(len(match) // len(problem.ris))[:, None]
        return cls(gram if gram is None else gram.flatten(0, 2), even.reshape(-1, 1), match, field, ris)

    @property
    def fitter(self) -> Fitter:
        return Fitter(STEP_LIMIT * self.ris.tensor("beamwidth", self.field), DAMPING, prior=1.0)

    @property
    def points(self) -> Tensor:
        """The angles of the search's grid [L, G, 2]."""
        return self.ris[:, 0].grid_angles(self.ris.grid(OVERSAMPLING), self.field)

    @cached_property
    def _grid_energy(self) -> Tensor:
        if self.gram is None:
            return self.multiple * self.ris.tensor("present", self.multiple).sum(-1)
        return self.ris[:, 0].quadratic_form(self.gram, self.ris.grid(OVERSAMPLING))

    def _through(self, fields: Tensor) -> Tensor:
        """V^H V times each of `fields` [L, n, N]."""
        return fields * self.multiple[..., None] if self.gram is None else fields @ self.gram.mT

    def fitted(self, active: Tensor, sources: Tensor, gains: Tensor, steps: int) -> Fit:
        """The `active` paths [L, P] after so many steps of the fitter."""
        return self.fitter.descend(partial(self._equations, active), sources, gains, steps)

    def or_mirrored(self, fit: Fit, active: Tensor, pairs: Tensor, steps: int) -> tuple[Fit, Fit]:
        """The better and the worse of `fit`, and the same with two close paths turned about their centre of gain.

        Such a pair looks much like its mirror image, and no small step leads from the one to the other. Each link tries
        the closest of the `pairs` [P, P] that lie within a beamwidth.
        """
        distance, pair = path_gaps(fit.parameters, active, self.ris).masked_fill(~pairs, math.inf).flatten(1).min(1)
        both = torch.stack([pair // active.shape[1], pair % active.shape[1]], 1)  # [L, 2]
        angles, gains = fit.parameters[..., :2].take_along_dim(both[..., None], 1), fit.gains.gather(1, both)
        share = (gains[:, 1] / one_if_zero(gains.sum(1))).real.clamp(-1, 2)[:, None, None]
        apart = self.ris.wrap(angles[:, 1:] - angles[:, :1])
        move = 2 * torch.cat([share * apart, (share - 1) * apart], 1) * (distance < 1)[:, None, None]
        sources = fit.parameters.scatter_add(1, both[..., None].expand_as(move), move)
        mirror = self.fitted(active, sources, fit.gains, steps)
        is_better = mirror.cost < fit.cost
        return where(is_better, mirror, fit), where(is_better, fit, mirror)

    def _equations(self, active: Tensor, sources: Tensor, gains: Tensor) -> tuple[PathFit, Tensor]:
        columns = self.ris.sloped_response(sources) * active[..., None, None]  # [L, P, 1 + J, N]
        change, size = gains[:, None] @ columns[:, :, 0] - self.field[:, None], columns.shape[1:3]
        rows = torch.cat([columns.flatten(1, 2), change], 1)
        through = self._through(rows)
        through[:, -1] = self.match - through[:, -1]
        products = (through @ rows.mH).mT
        error = -products[:, -1, -1].real - (change[:, 0].conj() * self.match).sum(-1).real
        return PathFit(products[:, :-1, :-1].reshape(-1, *size, *size), products[:, :-1, -1].view(-1, *size)), error

    def trials(self, fit: Fit, active: Tensor, places: Tensor | None = None) -> Trials:
        """Of one more path at `places` [L, C, J], or else at each of the grid's `points`.

        Only what the present paths cannot make up for counts, both of a place's energy and of its match. So a path
        shows even inside another's beam, or where the phases make distant directions look alike.
        """
        columns = self.ris.sloped_response(fit.parameters) * active[..., None, None]  # [L, P, 1 + J, N]
        change = fit.gains[:, None] @ columns[:, :, 0] - self.field[:, None]
        factor = self.fitter.factor(fit)
        slopes = by_real_parameter(self._through(columns.flatten(1, 2)).view_as(columns), fit.gains)  # [L, n, N]
        slopes = whiten(factor, identity(factor)).to(slopes.dtype) @ slopes
        pending = whiten(factor, fit.equations.matched_by_parameter(fit.gains)[..., None]).mT.to(slopes.dtype)
        fields = torch.cat([slopes, self.match[:, None] - self._through(change) - pending @ slopes], 1)
        if places is None:
            products, energy = self.ris.analyse(fields, self.ris.grid(OVERSAMPLING)), self._grid_energy
        else:
            responses = self.ris.response(places)
            products, energy = fields @ responses.mH, (responses.conj() * self._through(responses)).sum(-1).real
        overlap, match, least = products[:, :-1], products[:, -1], LEAST_ENERGY * energy + UNIT_GAIN
        # The parameters that make up for a gain g are real, so it keeps the energy `even` |g|^2 - Re(`odd` g^2).
        odd = overlap.square().sum(1).conj() / 2
        of_real, of_imag = torch.view_as_real(overlap).square().sum(1).unbind(-1)
        even = (energy - (of_real + of_imag) / 2).maximum(abs2(odd).sqrt()) + least
        variance = 1 / (even - abs2(odd) / even)
        pseudo_variance = variance * odd.conj() / even
        gain = variance * match + pseudo_variance * match.conj()
        return Trials((gain.conj() * match).real.nan_to_num(0.0), gain, variance, pseudo_variance, overlap, factor)


def path_gaps(sources: Tensor, active: Tensor, ris: Array) -> Tensor:
    """Between each link's paths [L, P, P], in beamwidths; infinite unless they are two that are active."""
    angles, ris = sources[..., :2], ris[:, None]
    gaps = (ris.wrap(angles[:, :, None] - angles[:, None]) / ris.tensor("beamwidth", angles)[..., :2]).norm(dim=-1)
    return gaps.masked_fill(~(active[:, None] & active[..., None]) | (identity(gaps) > 0), math.inf)


def path_powers(sources: Tensor, gains: Tensor, ris: Array) -> Tensor:
    """[L, P]. Two close paths can have huge gains that cancel, so none counts for more than its direction holds."""
    responses = ris.response(sources)
    held = (responses.conj() @ (gains[:, None] @ responses).mT)[..., 0] / abs2(responses).sum(-1)
    return abs2(gains).minimum(4 * abs2(held))


def by_link(paths: PathSet) -> tuple[Tensor, Tensor, Tensor]:
    """Which are active [L, P], their sources [L, P, J] and their gains."""
    return paths.active.flatten(0, 2), paths.sources.flatten(0, 2), paths.gains.flatten(0, 2)


def strongest_first(paths: PathSet, fit: Fit, active: Tensor, ris: Array) -> PathSet:
    """The inverse of `by_link`, with each link's paths in order of power."""
    links = paths.gains.shape[:3]
    paths = paths.at(fit.parameters.unflatten(0, links), fit.gains.unflatten(0, links))
    paths = replace(paths, active=active.unflatten(0, links))
    power = path_powers(fit.parameters, fit.gains, ris).masked_fill(~active, -1)
    return paths.picked(power.argsort(descending=True, stable=True).unflatten(0, links))
