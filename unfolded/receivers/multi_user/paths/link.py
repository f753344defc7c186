"""Fitting one link's paths with the other links cancelled, and trying one more. It all happens on the N elements."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded.solvers.linalg import identity, invert_factor
from unfolded.support.shortcuts import largest, surely_all
from unfolded.support.tensors import abs2, one_if_zero, where
from unfolded.system.fitting.fitter import UNIT_GAIN, Fit, Fitter
from unfolded.system.fitting.path_fit import PathFit, by_real_parameter
from unfolded.system.fitting.path_set import PathSet
from unfolded.system.fitting.path_space import PathSpace
from unfolded.system.geometry.arrays import Array

# Of the grid on which further paths are sought: points per element along each axis, and the loudest delays.
TRIAL_OVERSAMPLING, REFLECTION_DELAYS = 2, 4
# The longest move of a path in one step, in beamwidths, and the least damping that single precision allows.
STEP_LIMIT, LINK_DAMPING = 0.3, 1e-5
# Single precision knows what the other paths leave of a direction's energy to this share of it.
LEAST_ENERGY_LEFT = 1e-4
# The share of the price that a path must be worth to stay, and the fitter's steps once one has come or gone.
TO_STAY, STEPS_AFTER_CHANGE = 0.5, 2
# Its steps for a path that tries another place.
STEPS_ELSEWHERE = 3
# In noise variances: a link has settled once a round changes its cost by less.
SETTLED_COST = 0.5


@dataclass(frozen=True)
class LinkFit(Fit):
    """Of each of L = B K R links."""

    active: Tensor  # [L, P]


@dataclass(frozen=True)
class Trials:
    """What one more path would do to each link's fit at each of C places [L, C], to first order."""

    places: Tensor  # the arrivals [L, C, J]
    worth: Tensor  # the fall in the cost, once the other paths have moved to suit it
    gain: Tensor
    variance: Tensor  # of that gain, E |error|^2
    pseudo_variance: Tensor  # E error^2: the other paths can make up for some phases of it better than for others
    overlap: Tensor  # [L, n, C], with the fit's whitened real parameters
    whitening: Tensor  # [L, n, n]

    def shift(self, chosen: Tensor | None = None) -> Tensor:
        """[L, n, C or C']: a gain g at all or the `chosen` places [L, C'] moves the real parameters by Re(this g)."""
        overlap = self.overlap if chosen is None else self.overlap.take_along_dim(chosen[:, None], 2)
        return -self.whitening.mT @ overlap.conj()


@dataclass(frozen=True)
class LinkModel:
    """The squared error of each link as a function of its field, less that of the `present` paths' field.

    Measuring from there keeps single precision accurate at any SNR. It also allows for a rough V^H V, since the
    residual itself is exact: on each of S subcarriers it is taken to be that one's `share` of `gram`.
    """

    gram: Tensor | None  # V^H V [L, N, N]; None where it is about
    multiple: Tensor  # this times the identity [L, 1]
    share: Tensor  # [L, S]
    match: Tensor  # V^H residual [L, S, N]
    present: PathSet
    level_limits: tuple[Tensor | float, Tensor | float] = (1.0, math.inf)  # of `noise_level` [L]
    is_open: Tensor | bool = True  # [L, 1]: the links that may gain a path

    @cached_property
    def space(self) -> PathSpace:
        """For arrivals [L, C, J]."""
        return self.present.space.by_link(self.present.gains.shape[:3])

    @property
    def ris(self) -> Array:
        """Each link's [L, 1]."""
        return self.space.arrays

    @cached_property
    def widths(self) -> Tensor:
        """[L, 1, J]."""
        return self.space.widths(self.present.arrivals)

    @property
    def fitter(self) -> Fitter:
        return Fitter(STEP_LIMIT * self.widths, LINK_DAMPING, prior=1.0)

    @cached_property
    def _field(self) -> Tensor:
        """[L, S, N], without the squint."""
        over_band, over_elements = self.space.factors(self.present.arrivals.flatten(0, 2))
        return (self.present.gains.flatten(0, 2)[..., None] * over_band).mT @ over_elements

    @cached_property
    def _grid_energy(self) -> Tensor:
        if self.gram is None:
            return self.multiple * self.ris.tensor("present", self.multiple).sum(-1)
        return self.ris[:, 0].quadratic_form(self.gram, self.ris.grid(TRIAL_OVERSAMPLING))

    def _through(self, fields: Tensor) -> Tensor:
        """V^H V times each of `fields` [L, n, N]."""
        return fields * self.multiple[..., None] if self.gram is None else fields @ self.gram.mT

    def _coupling(self, first: Tensor, second: Tensor) -> Tensor:
        """The inner products [L, n, n'] of factors over the subcarriers."""
        return (first.conj() * self.share[:, None]) @ second.mT

    def _linearised(self, active: Tensor, arrivals: Tensor, gains: Tensor) -> tuple[Tensor, ...]:
        """The columns' two factors [L, P (1 + J), S or N], the latter through V^H V, V^H residual, and the error."""
        over_band, over_elements = self.space.factors(arrivals, slopes=True)
        over_elements = over_elements * active[..., None, None]
        change = (gains[..., None] * over_band[:, :, 0]).mT @ over_elements[:, :, 0] - self._field
        over_band, over_elements = over_band.flatten(1, 2), over_elements.flatten(1, 2)
        through, of_change = self._through(torch.cat([over_elements, change], 1)).tensor_split([over_band.shape[1]], 1)
        left = self.match - self.share[..., None] * of_change
        return over_band, over_elements, through, left, -(change.conj() * (left + self.match)).real.sum((1, 2))

    def _equations(self, active: Tensor, arrivals: Tensor, gains: Tensor) -> tuple[PathFit, Tensor]:
        over_band, over_elements, through, left, error = self._linearised(active, arrivals, gains)
        products = (torch.cat([through, left], 1) @ over_elements.mH).mT
        size = (gains.shape[1], 1 + arrivals.shape[-1])
        gram, matched = products.tensor_split([through.shape[1]], 2)
        if self.space.band is not None:
            gram = gram * self._coupling(over_band, over_band)
            matched = (matched * over_band.conj()).sum(-1)
        return PathFit(gram.reshape(-1, *size, *size), matched.reshape(-1, *size)), error

    def fitted(self, active: Tensor, arrivals: Tensor, gains: Tensor, steps: int) -> LinkFit:
        """The `active` paths [L, P] after so many steps of the fitter."""
        fit = self.fitter.descend(partial(self._equations, active), arrivals, gains, steps)
        return LinkFit(**vars(fit), active=active)

    def fitted_from(self, paths: PathSet, steps: int) -> LinkFit:
        return self.fitted(paths.active.flatten(0, 2), paths.arrivals.flatten(0, 2), paths.gains.flatten(0, 2), steps)

    def strongest_first(self, found: LinkFit) -> PathSet:
        """As a path set. Close paths can have huge gains that cancel, so none counts for more than its beam holds."""
        over_band, responses = self.space.factors(found.parameters)
        shape = self.present.gains.shape[:3]
        overlap = self._coupling(over_band, over_band) * (responses.conj() @ responses.mT)
        in_beam = (overlap @ found.gains[..., None])[..., 0] / abs2(responses).sum(-1)
        power = abs2(found.gains).minimum(4 * abs2(in_beam)).masked_fill(~found.active, -1)
        paths = self.present.at(found.parameters.unflatten(0, shape), found.gains.unflatten(0, shape))
        paths = replace(paths, active=found.active.unflatten(0, shape))
        return paths.picked(power.argsort(descending=True, stable=True).unflatten(0, shape))

    def gaps(self, arrivals: Tensor, active: Tensor) -> Tensor:
        """Between each link's paths [L, P, P], in beamwidths. It is infinite unless they are two that are active."""
        first, second = torch.broadcast_tensors(arrivals[:, :, None], arrivals[:, None])
        ways = self.space.between(first.flatten(1, 2), second.flatten(1, 2))
        gaps = (ways / self.widths).norm(dim=-1).view(first.shape[:3])
        return gaps.masked_fill(~(active[:, None] & active[..., None]) | (identity(gaps) > 0), math.inf)

    def or_mirrored(self, found: LinkFit, steps: int, among: int | None = None) -> tuple[LinkFit, LinkFit]:
        """The better and the worse of `found`, and the same with two close paths turned about their centre of gain.

        Within a beamwidth such a pair looks much like its mirror image, and no small step leads from one to the other.
        Each link tries its closest pair of which one is `among` so many first paths.
        """
        distance, pair = self.gaps(found.parameters, found.active)[:, :among].flatten(1).min(1)
        both = torch.stack([pair // found.active.shape[1], pair % found.active.shape[1]], 1)  # [L, 2]
        arrivals = found.parameters.take_along_dim(both[..., None], 1)
        gains = found.gains.gather(1, both)
        share = (gains[:, 1] / one_if_zero(gains.sum(1))).real.clamp(-1, 2)[:, None, None]
        apart = self.space.between(arrivals[:, :1], arrivals[:, 1:]) * (distance < 1)[:, None, None]
        move = 2 * torch.cat([share * apart, (share - 1) * apart], 1)
        arrivals = found.parameters.scatter_add(1, both[..., None].expand_as(move), move)
        mirror = self.fitted(found.active, arrivals, found.gains, steps)
        is_better = mirror.cost < found.cost
        return where(is_better, mirror, found), where(is_better, found, mirror)

    def trials(self, found: LinkFit, places: Tensor | None = None) -> Trials:
        """Of one more path at `places` [L, C, J], or else at each point of the grid, as a plane wave.

        Only what the present paths cannot make up for counts, both of a place's energy and of its match. So a path
        shows even inside another's beam, or where the phases make distant directions look alike.
        """
        over_band, _, through, left, _ = self._linearised(found.active, found.parameters, found.gains)
        whitening = invert_factor(self.fitter.factor(found)).to(left.dtype)
        pending = found.equations.matched_by_parameter(found.gains).to(left.dtype)[:, None] @ whitening.mT

        def whitened(of_columns: Tensor, of_residual: Tensor) -> Tensor:
            """[L, n + 1, X]: any products [L, P (1 + J), X] of the columns, and then of what a step would leave."""
            slopes = whitening @ by_real_parameter(of_columns.unflatten(1, (found.gains.shape[1], -1)), found.gains)
            return torch.cat([slopes, of_residual[:, None] - pending @ slopes], 1)

        if places is None:
            places, at_delays = self._grid(left)
            coupling = self._coupling(at_delays, over_band).mT
            fields = coupling[..., None] * through[:, :, None]  # [L, P (1 + J), delays, N]
            fields = whitened(fields.flatten(2), (at_delays.conj() @ left).flatten(1)).unflatten(2, fields.shape[2:])
            products = self.ris.analyse(fields.flatten(1, 2), self.ris.grid(TRIAL_OVERSAMPLING))
            products = products.view(*fields.shape[:2], -1)
            energy = self._grid_energy if self.gram is None else self._grid_energy.tile(at_delays.shape[1])
        else:
            at_delays, responses = self.space.factors(places)
            of_columns = self._coupling(at_delays, over_band).mT * (through @ responses.mH)
            products = whitened(of_columns, ((at_delays.conj() @ left) * responses.conj()).sum(-1))
            energy = (responses.conj() * self._through(responses)).sum(-1).real
        overlap = products[:, :-1]
        match = products[:, -1]
        # The parameters that make up for a gain g are real, so it keeps the energy `even` |g|^2 - Re(`odd` g^2).
        odd = overlap.square().sum(1).conj() / 2
        of_real, of_imag = torch.view_as_real(overlap).square().sum(1).unbind(-1)
        even = (energy - (of_real + of_imag) / 2).maximum(abs2(odd).sqrt()) + LEAST_ENERGY_LEFT * energy + UNIT_GAIN
        variance = 1 / (even - abs2(odd) / even)
        pseudo_variance = variance * odd.conj() / even
        gain = variance * match + pseudo_variance * match.conj()
        worth = (gain.conj() * match).real.nan_to_num(0.0)
        return Trials(places, worth, gain, variance, pseudo_variance, overlap, whitening)

    def _grid(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """Every direction at the loudest delays of `left` [L, C, J], and those delays' factors [L, delays, S]."""
        angles = self.ris[:, 0].grid_angles(self.ris.grid(TRIAL_OVERSAMPLING), left)  # [L, G, 2]
        delays, factors = self.space.loudest(left, REFLECTION_DELAYS)
        angles, delays = torch.broadcast_tensors(angles[:, None], delays[..., None, None])
        return self.space.arrival(angles, delays[..., 0]).flatten(1, 2), factors

    def resolve(
        self, price: Tensor, room: int, rounds: int, turn: int | None = None, is_uneven: Tensor | None = None
    ) -> tuple[PathSet, Tensor, Tensor]:
        """In each of some `rounds`, each link adds and drops at most one path, at its `price` [L] in noise variances.

        With a `turn`, it then tries the mirror image of its closest pair. If its phases are uneven [L], a reflection
        may sit on a side lobe, so the one whose turn it is tries another place too.

        Returns:
            The paths, strongest first; the fall in each link's cost [L], in noise variances; and the price paid for it.
        """
        start = found = self.fitted_from(self.present, steps=0)
        for _ in range(rounds):
            trials = self.trials(found)
            # Among few places, the typical worth is that of a first path's own side lobes.
            level = torch.where(found.active.any(1), noise_level(trials.worth, *self.level_limits), 1)
            found = self._changed(found, trials, price * level, room)
        if turn is not None and is_uneven is not None:
            moved = self._placed_anew(found, turn)
            found = where(is_uneven & (moved.cost < found.cost), moved, found)
        if turn is not None:
            found, _ = self.or_mirrored(found, STEPS_ELSEWHERE)
        paid = price * (found.active.sum(1) - start.active.sum(1))
        return self.strongest_first(found), (start.cost - found.cost) / level, paid / level

    def settled(self, match_beside: Callable[[PathSet], Tensor], price: Tensor, room: int, rounds: int) -> "LinkModel":
        """After `resolve` has run until each frame's costs settle, where it is cheap to get `match` for other paths."""
        links = self
        is_settled = torch.zeros_like(self.present.active[:, 0, 0, 0])
        for _ in range(rounds):
            paths, fall, _ = links.resolve(price, room, rounds=1)
            paths = where(is_settled, links.present, paths)
            links = replace(links, present=paths, match=match_beside(paths))
            is_settled = is_settled | (fall.abs() < SETTLED_COST).view(len(is_settled), -1).all(1)
            if surely_all(is_settled):
                break
        return links

    def _offer(self, trials: Trials) -> tuple[Tensor, Tensor]:
        """The worth [L, 1] and the number of the best visible place."""
        is_allowed = self.ris.is_visible(trials.places[..., :2], margin=1.0) & self.is_open
        return (trials.worth * is_allowed).max(1, keepdim=True)

    def _placed_anew(self, found: LinkFit, turn: int) -> LinkFit:
        active = found.active
        is_chosen = active & (active.cumsum(1) == 2 + turn % (active.sum(1, keepdim=True) - 1).clamp_min(1))
        without = self.fitted(active & ~is_chosen, found.parameters, found.gains * ~is_chosen, steps=0)
        trials = self.trials(without)
        place = trials.places.take_along_dim(self._offer(trials)[1][..., None], 1)
        arrivals = torch.where(is_chosen[..., None], place, found.parameters)
        return self.fitted(active, arrivals, without.gains, STEPS_ELSEWHERE)

    def _changed(self, found: LinkFit, trials: Trials, price: Tensor, room: int) -> LinkFit:
        active = found.active
        power = abs2(found.gains)
        price = price[:, None]
        offered, best = self._offer(trials)
        may_go = active & (power < power.amax(1, keepdim=True))
        least, weakest = self.fitter.worth(found).masked_fill(~may_go, math.inf).min(1, keepdim=True)
        # A link without room makes an exchange only if that clearly pays.
        is_full = active.sum(1, keepdim=True) >= room
        drops = (least < TO_STAY * price) | (is_full & (offered > price.maximum(2 * least)))
        adds = (offered > price) & (drops | ~is_full)

        # The other paths make way at once. Otherwise one inside their beam would seem worthless.
        gain = adds * trials.gain.gather(1, best)
        shift = (trials.shift(best) * gain[:, None]).real.reshape(*active.shape, -1)[..., 2:]
        moved = found.parameters + self.fitter.limited(shift.nan_to_num(0.0))
        arrivals = torch.cat([moved, trials.places.take_along_dim(best[..., None], 1)], 1)
        active = torch.cat([active & ~torch.zeros_like(active).scatter(1, weakest, drops), adds], 1)
        gains = pad(found.gains, (0, 1)) * active
        count = largest(active.sum(1), min(room, active.shape[1]))
        kept = active.byte().argsort(descending=True, stable=True)[:, : max(count, 1)]
        arrivals = arrivals.take_along_dim(kept[..., None], 1)
        return self.fitted(active.gather(1, kept), arrivals, gains.gather(1, kept), STEPS_AFTER_CHANGE)


def noise_level(score: Tensor, least: Tensor | float = 1.0, most: Tensor | float = math.inf) -> Tensor:
    """What a new path must stand out from: the mean of every place's `score` [..., C] but for its peaks, within limits.

    Errors that are not paths, such as an element's, raise it.
    """
    median = score[..., :: 1 + score.shape[-1] // 96].median(-1).values
    return (median / math.log(2)).clamp(max=most).clamp(min=least)
