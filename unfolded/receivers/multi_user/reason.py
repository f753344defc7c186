"""Why a user's estimate is not marked reliable."""

from collections.abc import Mapping
from enum import IntEnum

import torch
from torch import Tensor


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


def first_reason(faults: Mapping[Reason, Tensor]) -> Tensor:
    """[B, K], from masks that broadcast to it."""
    reason: Tensor | int = Reason.NONE
    for fault in sorted(faults, key=lambda fault: 1.5 if fault == Reason.SILENT else fault, reverse=True):
        reason = torch.where(faults[fault], int(fault), reason)
    return torch.as_tensor(reason)
