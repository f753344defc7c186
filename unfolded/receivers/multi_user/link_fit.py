"""Fitting one link's paths with the other links cancelled, and trying one more. It all happens on the N elements."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.receivers.multi_user.sensing import link_grams
from unfolded.receivers.multi_user.state import State
from unfolded.receivers.multi_user.survey import OVERSAMPLING, Survey
from unfolded.solvers.linalg import identity, invert_factor
from unfolded.system.arrays import Array
from unfolded.system.fitting.fitter import UNIT_GAIN, Fit, Fitter
from unfolded.system.fitting.path_fit import PathFit, by_real_parameter
from unfolded.system.fitting.path_set import PathSet
from unfolded.tensors import abs2, one_if_zero, where

# The longest move of a path in one step, in beamwidths, and the least damping that single precision allows.
STEP_LIMIT, DAMPING = 0.3, 1e-5
# Single precision knows what the other paths leave of a direction's energy to this share of it.
LEAST_ENERGY = 1e-4
# Where the identity stands in for a link's Gram matrix, steps would overshoot unless it counted this much more.
CAUTION = 1.25


@dataclass(frozen=True)
class LinkFit(Fit):
    """Of each of L = B K R links."""

    active: Tensor  # [L, P]


@dataclass(frozen=True)
class Trials:
    """What one more path would do to each link's fit at each of C places [L, C], to first order."""

    worth: Tensor  # the fall in the cost, once the other paths have moved to suit it
    gain: Tensor
    variance: Tensor  # of that gain, E |error|^2
    pseudo_variance: Tensor  # E error^2: the other paths can make up for some phases of it better than for others
    overlap: Tensor  # [L, n, C], with the fit's whitened real parameters
    whitening: Tensor  # [L, n, n]

    def shift(self, places: Tensor | None = None) -> Tensor:
        """[L, n, C or C']: a gain g at all or some `places` [L, C'] moves the real parameters by Re(this times g)."""
        overlap = self.overlap if places is None else self.overlap.take_along_dim(places[:, None], 2)
        return -self.whitening.mT @ overlap.conj()


@dataclass(frozen=True)
class LinkModel:
    """The squared error of each link as a function of its field, less that of the present `field`.

    Measuring from the present field keeps single precision accurate at any SNR.
    """

    gram: Tensor | None  # V^H V [L, N, N]; None in a long block of even phases, where it is about
    multiple: Tensor  # this times the identity [L, 1]
    match: Tensor  # V^H residual [L, N]
    field: Tensor  # [L, N]
    ris: Array  # each link's [L, 1]

    @classmethod
    def of(cls, state: State) -> "LinkModel":
        problem, care, survey, gram = state.problem, state.problem.care, Survey.of(state), None
        multiple = CAUTION * survey.energy / problem.ris.tensor("present", survey.energy).sum(-1)
        if care.is_coupled or care.any_uneven:
            gram = link_grams(problem, state.symbols * survey.sample_weight.sqrt()[:, None], survey.antenna_weight)
            if not (care.is_coupled or care.all_uneven):
                gram = where(care.is_uneven, gram, multiple[..., None, None] * identity(gram))
            gram = gram.flatten(0, 2)
        match, field = survey.match.flatten(0, 2), state.paths.field(problem.ris).flatten(0, 2)
        ris = problem.ris.repeated(len(match) // len(problem.ris))[:, None]
        return cls(gram, multiple.reshape(-1, 1), match, field, ris)

    @property
    def fitter(self) -> Fitter:
        return Fitter(STEP_LIMIT * self.ris.tensor("beamwidth", self.field), DAMPING, prior=1.0)

    @property
    def points(self) -> Tensor:
        """The angles of the search's grid [L, G, 2]."""
        return self.ris[:, 0].grid_angles(self.ris.grid(OVERSAMPLING), self.field)

    def place(self, point: Tensor) -> Tensor:
        """The coordinates [L, 1, J] of a plane wave from each link's grid `point` [L, 1]."""
        return pad(self.points.take_along_dim(point[..., None], 1), (0, self.ris.coordinates - 2))

    @cached_property
    def _grid_energy(self) -> Tensor:
        if self.gram is None:
            return self.multiple * self.ris.tensor("present", self.multiple).sum(-1)
        return self.ris[:, 0].quadratic_form(self.gram, self.ris.grid(OVERSAMPLING))

    def _through(self, fields: Tensor) -> Tensor:
        """V^H V times each of `fields` [L, n, N]."""
        return fields * self.multiple[..., None] if self.gram is None else fields @ self.gram.mT

    def _columns(self, active: Tensor, sources: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """The paths' responses and slopes [L, P, 1 + J, N], and how their sum differs from `field` [L, 1, N]."""
        columns = self.ris.sloped_response(sources) * active[..., None, None]
        return columns, gains[:, None] @ columns[:, :, 0] - self.field[:, None]

    def _equations(self, active: Tensor, sources: Tensor, gains: Tensor) -> tuple[PathFit, Tensor]:
        columns, change = self._columns(active, sources, gains)
        rows, size = torch.cat([columns.flatten(1, 2), change], 1), columns.shape[1:3]
        through = self._through(rows)
        through[:, -1] = self.match - through[:, -1]
        products = (through @ rows.mH).mT
        error = -products[:, -1, -1].real - (change[:, 0].conj() * self.match).sum(-1).real
        return PathFit(products[:, :-1, :-1].reshape(-1, *size, *size), products[:, :-1, -1].view(-1, *size)), error

    def fitted(self, active: Tensor, sources: Tensor, gains: Tensor, steps: int) -> LinkFit:
        """The `active` paths [L, P] after so many steps of the fitter."""
        fit = self.fitter.descend(partial(self._equations, active), sources, gains, steps)
        return LinkFit(**vars(fit), active=active)

    def fitted_from(self, paths: PathSet, steps: int) -> LinkFit:
        return self.fitted(paths.active.flatten(0, 2), paths.sources.flatten(0, 2), paths.gains.flatten(0, 2), steps)

    def strongest_first(self, found: LinkFit, like: PathSet) -> PathSet:
        """As a path set. Close paths can have huge gains that cancel, so none counts for more than its beam holds."""
        responses, shape = self.ris.response(found.parameters), like.gains.shape[:3]
        in_beam = (responses.conj() @ (found.gains[:, None] @ responses).mT)[..., 0] / abs2(responses).sum(-1)
        power = abs2(found.gains).minimum(4 * abs2(in_beam)).masked_fill(~found.active, -1)
        paths = like.at(found.parameters.unflatten(0, shape), found.gains.unflatten(0, shape))
        paths = replace(paths, active=found.active.unflatten(0, shape))
        return paths.picked(power.argsort(descending=True, stable=True).unflatten(0, shape))

    def gaps(self, found: LinkFit) -> Tensor:
        """Between each link's paths [L, P, P], in beamwidths. It is infinite unless they are two that are active."""
        angles, ris, active = found.parameters[..., :2], self.ris[:, None], found.active
        gaps = (ris.wrap(angles[:, :, None] - angles[:, None]) / ris.tensor("beamwidth", angles)[..., :2]).norm(dim=-1)
        return gaps.masked_fill(~(active[:, None] & active[..., None]) | (identity(gaps) > 0), math.inf)

    def or_mirrored(self, found: LinkFit, steps: int, among: int | None = None) -> tuple[LinkFit, LinkFit]:
        """The better and the worse of `found`, and the same with two close paths turned about their centre of gain.

        Within a beamwidth such a pair looks much like its mirror image, and no small step leads from one to the other.
        Each link tries its closest pair of which one is `among` so many first paths.
        """
        distance, pair = self.gaps(found)[:, :among].flatten(1).min(1)
        both = torch.stack([pair // found.active.shape[1], pair % found.active.shape[1]], 1)  # [L, 2]
        angles, gains = found.parameters[..., :2].take_along_dim(both[..., None], 1), found.gains.gather(1, both)
        share = (gains[:, 1] / one_if_zero(gains.sum(1))).real.clamp(-1, 2)[:, None, None]
        apart = self.ris.wrap(angles[:, 1:] - angles[:, :1]) * (distance < 1)[:, None, None]
        move = 2 * torch.cat([share * apart, (share - 1) * apart], 1)
        sources = found.parameters.scatter_add(1, both[..., None].expand_as(move), move)
        mirror = self.fitted(found.active, sources, found.gains, steps)
        is_better = mirror.cost < found.cost
        return where(is_better, mirror, found), where(is_better, found, mirror)

    def trials(self, found: LinkFit, places: Tensor | None = None) -> Trials:
        """Of one more path at `places` [L, C, J], or else at each of the grid's `points`.

        Only what the present paths cannot make up for counts, both of a place's energy and of its match. So a path
        shows even inside another's beam, or where the phases make distant directions look alike.
        """
        columns, change = self._columns(found.active, found.parameters, found.gains)
        whitening = invert_factor(self.fitter.factor(found)).to(columns.dtype)
        slopes = whitening @ by_real_parameter(self._through(columns.flatten(1, 2)).view_as(columns), found.gains)
        pending = found.equations.matched_by_parameter(found.gains).to(columns.dtype)[:, None] @ whitening.mT
        fields = torch.cat([slopes, self.match[:, None] - self._through(change) - pending @ slopes], 1)  # [L, n + 1, N]
        if places is None:
            products, energy = self.ris.analyse(fields, self.ris.grid(OVERSAMPLING)), self._grid_energy
        else:
            responses = self.ris.response(places)
            products, energy = fields @ responses.mH, (responses.conj() * self._through(responses)).sum(-1).real
        overlap, match = products[:, :-1], products[:, -1]
        # The parameters that make up for a gain g are real, so it keeps the energy `even` |g|^2 - Re(`odd` g^2).
        odd = overlap.square().sum(1).conj() / 2
        of_real, of_imag = torch.view_as_real(overlap).square().sum(1).unbind(-1)
        even = (energy - (of_real + of_imag) / 2).maximum(abs2(odd).sqrt()) + LEAST_ENERGY * energy + UNIT_GAIN
        variance = 1 / (even - abs2(odd) / even)
        pseudo_variance = variance * odd.conj() / even
        gain = variance * match + pseudo_variance * match.conj()
        return Trials((gain.conj() * match).real.nan_to_num(0.0), gain, variance, pseudo_variance, overlap, whitening)
