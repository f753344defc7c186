"""What a multi-user receiver returns, and why a user's estimate may not be marked reliable."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from unfolded.receivers.multi_user.state import State
from unfolded.system.channels import link_cascades, rotated
from unfolded.system.frames import MultiUserObservation


class Reason(IntEnum):
    """The values of an estimate's `reason`. Where several hold, the first is given.

    Only `NOT_FINITE` comes before `SILENT`. `words` describes each.
    """

    NONE = 0  #: the estimate is reliable
    NOT_FINITE = 1  #: the frame holds NaN or Inf, or the receiver diverged
    WEAK_SIGNAL = 2  #: a link's path does not stand out of the noise and the interference
    AMBIGUOUS = 3  #: another direction or delay, or an alias, fits about as well
    UNEXPLAINED = 4  #: a residual far above the noise swamps the angles
    RAYS_MISS = 5  #: the RISs' rays do not meet, to within their covariance
    POOR_GEOMETRY = 6  #: the position's standard deviation is over a tenth of its distance
    NOT_IN_FRONT = 7  #: the estimate lies behind an RIS, or is no direction at all
    UNTESTED = 8  #: the position rests on a direct path, and nothing is left to test whether that is a reflection
    SILENT = 9  #: the user most likely did not send
    OFF_TRACK = 10  #: in a `Tracker`, the frame contradicts the track, and the next one has to decide

    @property
    def words(self) -> str:
        return _WORDS[self]


_WORDS = {
    Reason.NONE: "reliable",
    Reason.NOT_FINITE: "the frame is not finite",
    Reason.WEAK_SIGNAL: "the signal is too weak",
    Reason.AMBIGUOUS: "another direction or delay fits as well",
    Reason.UNEXPLAINED: "too much of the signal is unexplained",
    Reason.RAYS_MISS: "the RISs' rays do not meet",
    Reason.POOR_GEOMETRY: "the distance is too uncertain",
    Reason.NOT_IN_FRONT: "the user would not be in front of an RIS",
    Reason.UNTESTED: "nothing confirms the direct line of sight",
    Reason.SILENT: "the user is silent",
    Reason.OFF_TRACK: "the frame contradicts the track",
}
_PRIORITY = (Reason.NOT_FINITE, Reason.SILENT, *Reason)


def first_reason(faults: Mapping[Reason, Tensor]) -> Tensor:
    """[B, K], from masks that broadcast to it."""
    reason: Tensor | int = Reason.NONE
    for fault in sorted(faults, key=_PRIORITY.index, reverse=True):
        reason = torch.where(faults[fault], int(fault), reason)
    return torch.as_tensor(reason)


@dataclass(frozen=True)
class MultiUserEstimate:
    """A position that cannot be told has a variance of 1e12. With one RIS's angles alone, `reliable` is about them.

    In a wide band, `bits` and `llr` hold a slot's G codewords side by side. The channels have an axis of subcarriers
    before their last, and are known on those that the user sends on.
    """

    positions: Tensor  # [B, K, 3]; in double precision for a site at large coordinates, such as UTM's
    position_covariance: Tensor  # [B, K, 3, 3]
    reliable: Tensor  # [B, K]
    bits: Tensor  # [B, K, T, log2 C], of the most probable codewords
    llr: Tensor  # ln P(0) / P(1) [B, K, T, log2 C]
    angles: Tensor  # the cosines between each RIS's axes and the direction toward the user [B, K, R, 2]
    angle_covariance: Tensor  # [B, K, 2 R, 2 R]
    user_ris_channel: Tensor  # h_b in slot 0 [B, K, R, N], every path included, times any `element_gains`
    path_count: Tensor  # [B, K, R]
    element_gains: Tensor | None  # [B, R, N], if the receiver has a calibration
    grid_log_prob: Tensor  # [B, K, R, G_y, G_z] at the angles fftfreq(G) / spacing, from the latest search
    noise_var: Tensor  # [B]
    status: Tensor  # [B], values of Status
    iterations: Tensor  # [B]
    _state: State
    frequency_offset: Tensor | None = None  # [B, K, R], in cycles per block; zero in a frame that shows none
    direct_channel: Tensor | None = None  # [B, K, T, M], straight to the BS; zero in a frame that shows none
    misfit_db: Tensor | None = None  # [B], the residual's power over the noise's
    _learns_positions: bool = False  # `locate` has weights, which only a loss on the positions can train
    reason: Tensor | None = None  # [B, K], values of Reason: why `reliable` is false
    delays: Tensor | None = None  # [B, K, R], in a wide band: of each line of sight, in s, with the clock's offset
    uses_bs: Tensor | None = None  # [B, K], with `bs_anchor`: the direct line of sight passed its test, and counts
    active: Tensor | None = None  # [B, K], the probability that the user sent; below a half, its `llr` is zero
    uses_prior: Tensor | None = None  # [B, K], with `prior_positions`: the prior passed its test, and counts
    _lasting_covariance: Tensor | None = None  # [B, K, 3, 3], of the errors that the next frames will share

    def cascade(self, observation: MultiUserObservation) -> Tensor:
        """Each user's channel in each slot of `observation` [B, K, T, M], or [B, K, T, S, M]."""
        channel = observation.channel_by_subcarrier(observation.ris_bs_channel)
        slots = observation.y.shape[1]
        links = link_cascades(channel, observation.ris_phases, self.user_ris_channel)
        cascade = rotated(links, self.frequency_offset, centred=False, per_slot=links.shape[3] // slots).sum(2)
        cascade = cascade.unflatten(2, (slots, *self.user_ris_channel.shape[3:-1]))  # with any subcarriers apart
        return cascade if self.direct_channel is None else cascade + self.direct_channel
