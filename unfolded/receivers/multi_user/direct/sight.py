"""With `bs_anchor`: the angles and the delay of each user's direct line of sight.

The rounds fit the direct channel freely, since they need only cancel it. Here it is resolved into paths, as one more
link of each user, which ends on the BS's own array.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.receivers.multi_user.paths.line_of_sight import lines_of_sight
from unfolded.receivers.multi_user.paths.link import LinkModel
from unfolded.receivers.multi_user.paths.residual import typical
from unfolded.receivers.multi_user.state import Direct, State
from unfolded.shortcuts import possibly_any, surely_all
from unfolded.system.channels import despread, rotation, transmit
from unfolded.system.fitting.path_set import PathSet
from unfolded.system.fitting.path_space import PathSpace
from unfolded.system.waveform.band import by_chance
from unfolded.tensors import abs2, cast, one_if_zero, rms, where

# The most paths, the complex samples that each needs, and what one must be worth in noise variances.
MAX_PATHS, SAMPLES_PER_PATH, PRICE = 8, 3, 20.0
# Rounds beyond one for each path. They end once no link's cost falls by this many noise variances.
SPARE_ROUNDS, SETTLED = 4, 0.5
# Single precision knows the direct channel to about this share of its power.
ROUNDING = 1e-10
# In standard deviations: by how much more than chance the paths may fit worse than the free channel, and replace it.
AS_GOOD = 5.0


@dataclass(frozen=True)
class DirectSight:
    arrivals: Tensor  # [B, K, 1, J]
    covariance: Tensor  # [B, K, J, J]
    is_found: Tensor  # [B, K]


@torch.no_grad()
def direct_sight(state: State) -> tuple[State, DirectSight]:
    """Where the paths explain the direct channel, they take its place: they cost the RISs' links far fewer samples."""
    problem, direct = state.problem, state.direct
    assert problem.anchors.bs is not None
    space = PathSpace(problem.anchors.bs.as_stack(problem.ris.wavelength), problem.band, problem.space.periods)
    symbols = state.symbols
    if direct is None:
        nothing = problem.whole_y.new_zeros(()).expand(*symbols.shape[:3], problem.antennas)
        no_offsets, no_error = torch.zeros_like(state.gains.real[..., 0]), torch.zeros_like(nothing.real[:, 0, 0])
        direct = Direct(torch.zeros_like(problem.rank), no_offsets, nothing, nothing, no_error, no_error)
    beside_links = state.without_links
    turning = rotation(direct.offsets, symbols.shape[2], per_slot=problem.words.per_slot)[..., None]  # [B, K, T, 1]
    fitted = direct.terms * problem.direct_unknowns
    free_error = abs2(beside_links - transmit(symbols, direct.channel)).sum((1, 2, 3))
    noise_var = (free_error / ((problem.samples - fitted) * problem.antennas)).maximum(state.noise_var)

    def measured(channel: Tensor, paths: PathSet | None, variance: Tensor) -> tuple[_Channel, PathSet]:
        """With the other users' share of `channel` cancelled."""
        sent, residual = abs2(symbols).sum(-1, keepdim=True), beside_links - transmit(symbols, channel)
        matched = (despread(symbols, residual) + sent * channel) * turning.conj()
        matched, sent = (x.unflatten(2, (problem.care.slots, -1)).sum(2) for x in (problem.at_antennas(matched), sent))
        own = _Channel.of(matched / one_if_zero(sent), sent / variance[:, None, None, None], space)
        return own, own.resolved(paths)

    own, paths = measured(direct.channel, None, noise_var * problem.samples / (problem.samples - fitted))
    channel = problem.on_basis(own.of_paths(paths).to(turning.dtype).tile(problem.care.slots, 1) * turning)
    rise = (abs2(beside_links - transmit(symbols, channel)).sum((1, 2, 3)) - free_error) / noise_var
    is_explained = rise < (spared := fitted * problem.antennas) + AS_GOOD * spared**0.5
    if possibly_any(is_explained):
        again, refitted = measured(channel, paths, noise_var)
        own, paths = where(is_explained, again, own), where(is_explained, refitted, paths)
        by_paths = replace(
            direct, terms=0 * direct.terms, channel=channel, for_data=channel, error_var=0 * direct.error_var
        )
        after = replace(state, direct=by_paths).with_progress(is_done=~state.paths.any_reflections)
        state = where(is_explained, after, replace(state, direct=direct))

    links = own.model(paths)
    energy = links.multiple.view(paths.gains.shape[:3]) * problem.antennas
    paths, covariance, _ = lines_of_sight(links, energy, torch.ones_like(energy[:, 0, 0]), is_tested=True)
    return state, DirectSight(paths.arrivals[:, :, :, 0], covariance[:, :, 0], paths.active[:, :, 0, 0])


@dataclass(frozen=True)
class _Channel:
    """Each user's direct channel as measured, at unit power and in double precision."""

    values: Tensor  # [B, K, S, M]
    precision: Tensor  # [B, K, S, 1]
    unit: Tensor  # [B, K, 1, 1]
    space: PathSpace

    @classmethod
    def of(cls, values: Tensor, precision: Tensor, space: PathSpace) -> "_Channel":
        values, precision = cast((values, precision), torch.complex128)
        unit = rms(values, 2)[..., None, None]
        precision = precision * unit**2
        return cls(values / unit, precision / (1 + ROUNDING * precision.sum(2, keepdim=True)), unit, space)

    def of_paths(self, paths: PathSet) -> Tensor:
        return paths.field().view_as(self.values) * self.unit

    def model(self, paths: PathSet) -> LinkModel:
        match = (self.precision * (self.values - self.of_paths(paths) / self.unit)).flatten(0, 1)
        precision = self.precision.flatten(0, 1)[..., 0]
        total = precision.sum(1, keepdim=True)
        return LinkModel(None, total, precision / one_if_zero(total), match, paths)

    def resolved(self, paths: PathSet | None) -> PathSet:
        """Into paths, from these or from none."""
        room = min(max(self.values[0, 0].numel() // SAMPLES_PER_PATH, 1), MAX_PATHS)
        if paths is None:
            paths = PathSet.blank(self.space, self.values.real[:, :, :1, 0], is_active=False)
        is_settled = torch.zeros_like(paths.active[:, 0, 0, 0])
        for _ in range(room + SPARE_ROUNDS):
            links = self.model(paths)
            start = links.fitted_from(paths, steps=0)
            trials = links.trials(start)
            level = typical(trials.worth).clamp_min(1)
            # Among few places, the median is that of the first path's own side lobes.
            level = torch.where(start.active.any(1), level, 1)
            found = links.changed(start, trials, by_chance(PRICE, self.space.band) * level, room)
            paths = where(is_settled, paths, links.strongest_first(found))
            is_settled = is_settled | ((start.cost - found.cost).abs() < SETTLED * level).view(len(is_settled), -1).all(
                1
            )
            if surely_all(is_settled):
                break
        return paths
