"""With `bs_anchor`: the angles and the delay of each user's direct line of sight.

The rounds fit the direct channel freely, since they need only cancel it. Here it is resolved into paths, as one more
link of each user, which ends on the BS's own array.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded.receivers.multi_user.paths.line_of_sight import lines_of_sight
from unfolded.receivers.multi_user.paths.link import LinkModel
from unfolded.receivers.multi_user.state import Direct, State
from unfolded.support.shortcuts import possibly_any
from unfolded.support.tensors import abs2, cast, one_if_zero, rms, where
from unfolded.system.channels import despread, rotation, transmit
from unfolded.system.fitting.path_set import PathSet
from unfolded.system.fitting.path_space import PathSpace
from unfolded.system.waveform.band import by_chance

# The most paths, the complex samples that each needs, and what one must be worth in noise variances.
MAX_PATHS, SAMPLES_PER_PATH, PRICE = 8, 3, 20.0
# Rounds beyond one for each path.
SPARE_ROUNDS = 4
# Single precision knows the direct channel to about this share of its power.
CHANNEL_ROUNDING = 1e-10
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
        no_offsets = torch.zeros_like(state.gains.real[..., 0])
        no_error = torch.zeros_like(nothing.real[:, 0, 0])
        direct = Direct(torch.zeros_like(problem.rank), no_offsets, nothing, nothing, no_error, no_error)
    beside_links = state.without_links
    turning = rotation(direct.offsets, symbols.shape[2], per_slot=problem.words.per_slot)[..., None]  # [B, K, T, 1]
    fitted = direct.terms * problem.direct_unknowns
    free_error = abs2(beside_links - transmit(symbols, direct.channel)).sum((1, 2, 3))
    noise_var = (free_error / ((problem.samples - fitted) * problem.antennas)).maximum(state.noise_var)

    def resolved(channel: Tensor, paths: PathSet, variance: Tensor) -> tuple[LinkModel, Tensor]:
        """With the other users' share of `channel` cancelled."""
        sent = abs2(symbols).sum(-1, keepdim=True)
        matched = (despread(symbols, beside_links - transmit(symbols, channel)) + sent * channel) * turning.conj()
        matched, sent = (x.unflatten(2, (problem.plan.slots, -1)).sum(2) for x in (problem.at_antennas(matched), sent))
        return _resolved(matched / one_if_zero(sent), sent / variance[:, None, None, None], paths)

    none = PathSet.blank(space, state.gains.real[..., :1].double(), is_active=False)
    links, of_paths = resolved(direct.channel, none, noise_var * problem.samples / (problem.samples - fitted))
    channel = problem.on_basis(of_paths.to(turning.dtype).tile(problem.plan.slots, 1) * turning)
    rise = (abs2(beside_links - transmit(symbols, channel)).sum((1, 2, 3)) - free_error) / noise_var
    spared = fitted * problem.antennas
    is_explained = rise < spared + AS_GOOD * spared**0.5
    if possibly_any(is_explained):
        again = resolved(channel, links.present, noise_var)[0]
        links = where(is_explained.repeat_interleave(symbols.shape[1]), replace(again, present=links.present), links)
        links = replace(links, present=where(is_explained, again.present, links.present))
        by_paths = replace(direct, channel=channel, for_data=channel)
        by_paths = replace(by_paths, terms=0 * direct.terms, error_var=0 * direct.error_var)
        after = replace(state, direct=by_paths).with_progress(is_done=~state.paths.any_reflections)
        state = where(is_explained, after, replace(state, direct=direct))

    energy = links.multiple.view(none.gains.shape[:3]) * problem.antennas
    paths, covariance, _ = lines_of_sight(links, energy, torch.ones_like(energy[:, 0, 0]), is_tested=True)
    return state, DirectSight(paths.arrivals[:, :, :, 0], covariance[:, :, 0], paths.active[:, :, 0, 0])


def _resolved(channel: Tensor, precision: Tensor, start: PathSet) -> tuple[LinkModel, Tensor]:
    """Each user's `channel` [B, K, S, M] of that `precision` [B, K, S, 1] as paths, and the channel that they give."""
    channel, precision = cast((channel, precision), torch.complex128)
    unit = rms(channel, 2)[..., None, None]
    precision = precision * unit**2
    precision = precision / (1 + CHANNEL_ROUNDING * precision.sum(2, keepdim=True))

    def match_beside(paths: PathSet) -> Tensor:
        return (precision * (channel / unit - paths.field().view_as(channel))).flatten(0, 1)

    by_subcarrier = precision.flatten(0, 1)[..., 0]  # [L, S]
    total = by_subcarrier.sum(1, keepdim=True)
    links = LinkModel(None, total, by_subcarrier / one_if_zero(total), match_beside(start), start)
    room = min(max(channel[0, 0].numel() // SAMPLES_PER_PATH, 1), MAX_PATHS)
    price = torch.full_like(total[:, 0], by_chance(PRICE, start.space.band))
    links = links.settled(match_beside, price, room, room + SPARE_ROUNDS)
    return links, links.present.field().view_as(channel) * unit
