"""What the package is timed against."""

import itertools

import numpy as np
from scipy.special import logsumexp


def numpy_log_mpa(y: np.ndarray, h: np.ndarray, codebook: np.ndarray, noise_var: float, iterations: int) -> np.ndarray:
    """Flooding log-MPA, vectorised over the blocks: y [n, S] and h [n, K, S] to log-beliefs [n, K, C]."""
    users, words, bands = codebook.shape
    on_band = [np.flatnonzero(codebook[:, :, band].any(1)) for band in range(bands)]
    tables = []
    for band, seated in enumerate(on_band):
        choices = np.array(list(itertools.product(range(words), repeat=len(seated))))
        sent = h[:, seated, band] @ codebook[seated, choices, band].T.astype(h.dtype)
        tables.append((-(np.abs(y[:, band, None] - sent) ** 2) / noise_var).reshape(-1, *[words] * len(seated)))
    to_users = np.zeros((len(y), users, bands, words), tables[0].dtype)
    for _ in range(iterations):
        to_bands = to_users.sum(2, keepdims=True) - to_users
        for band, seated in enumerate(on_band):
            axes = range(1, len(seated) + 1)
            total = tables[band] + sum(
                np.expand_dims(to_bands[:, user, band], [other for other in axes if other != axis])
                for axis, user in zip(axes, seated, strict=True)
            )
            for axis, user in zip(axes, seated, strict=True):
                others = tuple(other for other in axes if other != axis)
                peak = total.max(others, keepdims=True)
                message = np.log(np.exp(total - peak).sum(others)) + peak.squeeze(others) - to_bands[:, user, band]
                to_users[:, user, band] = message - message.max(1, keepdims=True)
    belief = to_users.sum(2)
    return belief - logsumexp(belief, axis=-1, keepdims=True)


def ard_regression(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import ARDRegression

    return ARDRegression(fit_intercept=False).fit(A, y).coef_


def fast_rvm(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """fastrvm's solver, with the defaults of its RVR. RVR itself takes square kernel matrices only."""
    from fastrvm._sparsebayes_bindings import Likelihood, SparseBayes

    found = SparseBayes(Likelihood.Gaussian, 10_000).inference(A, y)
    x = np.zeros(A.shape[1])
    x[found["relevant_idx"].ravel()] = found["mean"].ravel()
    return x
