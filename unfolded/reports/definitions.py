"""What a report's metrics and labels mean. The manual's reference is generated from these tables too."""

import json
from collections.abc import Mapping
from typing import Any

from unfolded.tasks.metrics import BOUND
from unfolded.tasks.multi_user import REASON_METRICS

TASKS = {
    "multi_user": "decoding and locating users who send through the RISs (stage 2)",
    "fixed_site": "estimating the channel H from the RISs to the base station (stage 1)",
    "tracking": "following users who walk",
    "sparse": "recovering a sparse x from y = A x + noise",
    "clustered": "estimating a channel of clustered rays from few measurements",
    "pilots": "estimating the channels of one site from few pilots",
    "measurements": "estimating the channels of recorded frames",
    "scma": "decoding SCMA codewords on known channels",
}
METRICS = {
    "median_error_m": "The median distance from a user's estimated to its true position, over users and frames.",
    "mean_error_m": "The mean of the position errors. A few users who are far off can dominate it.",
    "rmse_m": "The root mean square (RMS) of the position errors. A few users who are far off can dominate it.",
    "p90_error_m": "The position error that 90% of the users stay below.",
    "bound_m": "The RMS of the bound on the method's own frames, which differ if it changes the phases or waveform.",
    "error_over_bound": "The RMS of each position error divided by that user's bound. 1 means at the bound.",
    "lost": "The share of users whose position error is over 10 times their bound.",
    "far_off": "The share of positions that are over half a metre off.",
    "angle_rmse": "The RMS error of the users' directions at the RISs, as direction cosines.",
    "median_angle_error": "The median error of the users' directions at the RISs, as direction cosines.",
    "ber": "The share of data bits that are wrong.",
    "spectral_efficiency": "The mean of log2(1 + the paper's effective SINR). For users, it is their sum per band.",
    "strict_spectral_efficiency": "The spectral efficiency with the estimation error on the data counted as noise too.",
    "throughput": "The data bits of a block times 1 minus the binary entropy of the BER, summed over the users.",
    "delivered": "The throughput per slot and band.",
    "coverage": "The share of users who lie inside the 95% ellipsoid of their estimate. It should be about 0.95.",
    "reliable": "The share of estimates that the receiver marks as reliable.",
    "lost_if_reliable": "Of the users who are marked reliable, the share that is lost.",
    "reliable_if_good": "Of the users who are not lost, the share that is marked reliable.",
    "overconfident": "Of the users who are marked reliable, the share outside their 99.9% ellipsoid.",
    "missed": "Of the users who sent, the share that the receiver takes to be silent.",
    "false": "Of the silent users, the share that the receiver takes to have sent.",
    "misfit_db": "The median power of what the fit leaves unexplained, over that of the noise. 0 dB is a perfect fit.",
    "unexplained": "The share of frames whose misfit is above 3 dB.",
    "nmse_db": "The normalised mean square error: the squared error of H or x over its squared size, averaged.",
    "median_nmse_db": "The median over frames of the squared error of H or x over its squared size.",
    "p90_nmse_db": "The NMSE that 90% of the frames stay below.",
    "hidden_nmse_db": "The squared error in predicting rows of y that a method was not given, over the frame's power. "
    "It includes their noise, and so understates a lead.",
    "angle_nmse_db": "The NMSE of the angles of H's paths. True paths are matched to the 2 L strongest found.",
    "failure_rate": "The share of frames whose NMSE of H is over 10 dB above its bound.",
    "failed": "The share of frames whose result held NaN or Inf. They count in every average.",
    "iterations": "The mean number of iterations or layers that a frame took.",
    "seconds": "The median wall time of a frame. It is comparable only on an idle machine.",
    **{
        metric.name: f"The users in a frame who are not marked reliable because {why.words}."
        for why, metric in REASON_METRICS.items()
    },
}
# The labels that a checkpoint gives its model and its rivals.
RIVALS = {
    "unfolded": "The trained model.",
    "untrained": "The same model before training. The gap to it is what training adds.",
    "classical, equal depth": "The classical solver, stopped after as many iterations as the model has learned layers.",
    "classical, tuned": "The classical solver at that depth, with each constant tuned on validation frames.",
    "classical, converged": "The classical solver with its default settings, run until it converges.",
    "classical, tuned and converged": "The best classical solver that the tuner found, at any cost in time.",
    "classical, equal time": "The best classical solver that the tuner found within about the model's time.",
}
REFERENCES = {
    f"{BOUND} after the walk": "The bound with what remains unknown of the site after its calibration.",
    BOUND: "The least mean square error of an unbiased estimator. It does not limit a median or a mean.",
    "oracle support": "Least squares on the entries of x that are truly not zero. No real method knows them.",
    "oracle covariance": "The linear MMSE estimate with each channel's own covariance. No real method knows it.",
    "oracle likelihood": "MPA with the exact likelihood of the simulated hardware. No real method knows it.",
    "LMMSE, sample covariance": "The linear MMSE estimate with the plain covariance of the training channels.",
    "LMMSE, shrunk covariance": "The linear MMSE estimate with a fitted covariance, shrunk by a tuned weight.",
    "Gaussian mixture": "The MMSE estimate under a fitted mixture of Gaussians, with a tuned number of components.",
    "SBL, tuned": "The channel estimator on its given prior, with a tuned update, depth and noise scale.",
    "oracle CSI, all data": "A link that knows the true channel and sends no pilots.",
}
# By a stage that only one of the shipped receivers has: its name in a legend, and in a sentence.
RECEIVERS = {
    "UampSearch": ("Algorithm 3", "the paper's receiver for stage 2 (Algorithm 3 of Gan et al.)"),
    "GridSbl": ("Algorithm 1", "the paper's receiver for stage 1 (Algorithm 1 of Gan et al.)"),
    "PosteriorSearch": ("refined", "our receiver for stage 2, called refined"),
    "GreedySearch": ("refined", "our receiver for stage 1, called refined"),
}


def reference_in_words(label: str) -> str:
    return next((text for name, text in REFERENCES.items() if label.startswith(name)), "A reference of the task.")


def method_in_words(label: str, record: Mapping[str, Any] | None) -> str:
    """From what run.json records of a method. A merged sweep records nothing."""
    model = (record or {}).get("model")
    kind, text = model.get("type") if isinstance(model, Mapping) else model, json.dumps(model)
    what = next((words for stage, (_, words) in RECEIVERS.items() if f'"{stage}"' in text), kind)
    facts = [RIVALS[label]] if label in RIVALS else []
    if what:
        has_weights = label not in RIVALS and "weights_sha256" in (record or {})
        wrapped = "a Tracker around " * (kind == "Tracker" and what != kind)
        facts.append(f"It is built on {wrapped}{what}{', with weights of its own' * has_weights}.")
    if changes := (record or {}).get("changes"):
        facts.append(f"Its frames have {', '.join(f'{name}={value}' for name, value in changes.items())}.")
    return " ".join(facts) or "See the configuration below."
