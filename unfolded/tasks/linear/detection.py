"""Grant-free access: each entry of x is a user, each snapshot an antenna, and the support says who has sent."""

from torch import Tensor

from unfolded.support.tensors import abs2, constant, one_if_zero
from unfolded.tasks.base import Samples
from unfolded.tasks.metrics import Metric

# A user is detected if its estimate has more power than a threshold, in dB over the mean power of those who send.
THRESHOLD_DB = -10
THRESHOLDS_DB = tuple(range(-60, 6))
DETECTION = (
    Metric("missed", "Missed detections", "missed", "rate"),
    Metric("false", "False detections", "false", "rate"),
)
# The samples that have an entry for each of the thresholds.
CURVES = ("missed_by_threshold", "false_by_threshold")


def detection_samples(estimate: Tensor, x: Tensor, signal_power: float) -> Samples:
    """Each frame's share of its senders that are missed, and of its silent users that are detected.

    x is [B, snapshots, n]. Without an axis of snapshots there are no such samples.
    """
    if x.ndim != 3:
        return {}
    power, has_sent = abs2(estimate).mean(1) / signal_power, (x != 0).any(1)[..., None]
    is_detected = power[..., None] > 10 ** (constant(THRESHOLDS_DB, power) / 10)  # [B, n, thresholds]
    missed = (has_sent & ~is_detected).sum(1).double() / one_if_zero(has_sent.sum(1))
    false = (~has_sent & is_detected).sum(1).double() / one_if_zero((~has_sent).sum(1))
    usual = THRESHOLDS_DB.index(THRESHOLD_DB)
    return {"missed": missed[:, usual], "false": false[:, usual], CURVES[0]: missed, CURVES[1]: false}
