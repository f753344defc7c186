"""Steps 1 to 4 of docs/refined.md for one long block, transcribed from the page, against the code."""

import itertools

import numpy as np
import torch

from tests.dense import b
from unfolded import Scenario, make_receiver, simulate_multi_user

SHAPE, ROUNDS = (4, 4), 4


def beliefs(tables, on_band, codewords):
    """Three iterations of MPA on each band's table [T, C, C, C]: probabilities [K, T, C]."""
    told = {(s, k): np.zeros((len(tables[0]), codewords)) for s, users in enumerate(on_band) for k in users}

    def heard(user, but=None):
        return sum(x for (band, k), x in told.items() if k == user and band != but)

    for _ in range(3):
        new = {}
        for s, k in told:
            others = [(i + 1, q) for i, q in enumerate(on_band[s]) if q != k]
            total = tables[s] + sum(np.expand_dims(heard(q, s), [a for a in (1, 2, 3) if a != i]) for i, q in others)
            new[s, k] = np.logaddexp.reduce(np.logaddexp.reduce(total, others[1][0]), others[0][0])
        told = new
    logs = np.array([heard(k) for k in range(1 + max(map(max, on_band)))])
    return np.exp(logs - np.logaddexp.reduce(logs, 2, keepdims=True))


def rounds(y, pilots, H, theta, xi, codebook):
    """Yields the angles [K, R, 2] after each round."""
    (T, S, _), (K, C, _), (R, _, N) = y.shape, codebook.shape, H.shape
    y, H = y / np.sqrt(np.mean(abs(y) ** 2) / (R * N * K / S)), H / np.sqrt(np.mean(abs(H) ** 2))
    U, values, _ = np.linalg.svd(np.hstack(H))
    D = int((values > 1e-5 * values[0]).sum())
    N0, y, H = np.mean(abs(y @ U[:, D:].conj()) ** 2), y @ U[:, :D].conj(), U[:, :D].conj().T @ H
    G = H @ H.conj().swapaxes(1, 2)
    diagonal = np.einsum("rdd->rd", G).real
    omega = (K / S * diagonal.sum(0) + N0) ** -0.5
    white = omega[:, None] * G * omega
    e = np.einsum("rdd->r", white).real
    o, n = (
        np.einsum("rde,qed->rq", white, white).real / e[:, None],
        N0 * np.einsum("rdd,d->r", white, omega**2).real / e,
    )
    sent = np.sqrt(1 - xi) * pilots[:, :, None] + np.sqrt(xi) * codebook[:, None]  # [K, T, C, S]
    on_band = [[k for k in range(K) if codebook[k, :, s].any()] for s in range(S)]
    grid = np.array(list(itertools.product(*(2 * np.fft.fftfreq(2 * size) for size in SHAPE))))

    def c(eta, slope=None):
        return np.array([[theta[r] * b(*eta[k, r], SHAPE, slope) @ H[r].T for r in range(R)] for k in range(K)])

    def links():
        path = g[..., None, None] * c(eta)
        power = (abs(omega * path) ** 2).sum(3) / e[:, None]
        m = rho[..., None] ** 2 * power
        missed = q[..., None] + rho[..., None] * power - m
        return rho[..., None, None] * path, m, missed, missed + (rho * sigma2)[..., None]

    def P(v):
        return np.einsum("krt,kts->rts", v, abs(x) ** 2 + nu) + np.einsum("krt,kts->rts", m, nu) + excess[:, None]

    def is_near(first, second):
        return (abs((first - second + 1) % 2 - 1) < 0.6 * 2 / np.array(SHAPE)).all(-1)

    eta, g, excess = np.zeros((K, R, 2)), np.zeros((K, R), complex), np.zeros((R, S))
    rho, sigma2, q, z, W = np.zeros((K, R)), np.zeros((K, R)), np.ones((K, R)), 0, 0
    for number in range(ROUNDS):
        ell, m, _, v = links()
        u, h = (abs(sent) ** 2).mean(2), ell.sum(1)
        cov = N0 + np.einsum("rts,rd->tsd", np.einsum("krt,kts->rts", v, u) + excess[:, None], diagonal)
        blame, tables = np.einsum("krt,rd,tsd->kts", v, diagonal, 1 / cov) / D, np.zeros((S, T, C, C, C))
        for s, a in itertools.product(range(S), itertools.product(range(C), repeat=3)):
            chosen = [(k, sent[k, :, word, s]) for k, word in zip(on_band[s], a, strict=True)]
            kappa = np.maximum(1 + sum((abs(xk) ** 2 - u[k, :, s]) * blame[k, :, s] for k, xk in chosen), 0.01)
            miss = (abs(y[:, s] - sum(xk[:, None] * h[k] for k, xk in chosen)) ** 2 / cov[:, s]).sum(1)
            tables[s, :, *a] = -miss / kappa - D * np.log(kappa)
        prob = beliefs(tables, on_band, C)[..., None]
        x = (prob * sent).sum(2)
        nu = (prob * abs(sent - x[:, :, None]) ** 2).sum(2)

        seen = np.einsum("rq,qts->rts", o, P(v)) + n[:, None, None]
        own = np.einsum("rr,krt,kts->krts", o, v, abs(x) ** 2)
        w = 1 / np.maximum(seen - own, np.maximum(n[:, None, None], 1e-3 * seen))
        new_W, step = np.einsum("krts,kts->krt", w, abs(x) ** 2), 0.7 if number else 1
        matched = np.einsum("krts,kts,tsd->krtd", w, x.conj(), y - np.einsum("kts,ktd->tsd", x, h))
        z, W = (1 - step) * z + step * omega * (new_W[..., None] * ell + matched), (1 - step) * W + step * new_W
        atoms = omega * np.array([c(np.broadcast_to(point, eta.shape))[0] for point in grid])  # [G, R, T, D]
        mu, lam = np.einsum("grtd,krtd->krg", atoms.conj(), z), 1 + (W.sum(2) * e)[..., None]
        log_pi = abs(mu) ** 2 / lam - 1e9 * (np.linalg.norm(grid, axis=1) > 1 + 1 / min(SHAPE))
        pi, best = np.exp(log_pi - np.logaddexp.reduce(log_pi, 2, keepdims=True)), grid[log_pi.argmax(2)]
        far = pi * ~is_near(grid, best[:, :, None])
        rho, q = 1 - far.sum(2), (far * (abs(mu) ** 2 / lam + 1) / lam).sum(2)
        keep = is_near(eta, best) & (g != 0)
        eta = np.where(keep[..., None], eta, best)
        atom = omega * c(eta)
        g = np.where(keep, g, (atom.conj() * z).sum((2, 3)) / (1 + (W * (abs(atom) ** 2).sum(3)).sum(2)))

        _, m, missed, _ = links()
        root = (N0 + np.einsum("rts,rd->tsd", P(missed), diagonal)) ** -0.5
        Phi, *slopes = (np.einsum("tsd,kts,krtd->tsdkr", root, x, c(eta, j)).reshape(-1, K * R) for j in (None, 0, 1))
        target = (root * y).ravel()
        g = np.linalg.solve(Phi.conj().T @ Phi + np.eye(K * R), Phi.conj().T @ target)
        J = np.stack([Phi, 1j * Phi, *(g * slope for slope in slopes)], 2).reshape(len(Phi), -1)
        normal = (J.conj().T @ J).real + np.diag(np.tile([1, 1, 1.5, 1.5], K * R))
        Sigma = np.linalg.inv(normal + 1e-3 * np.diag(normal.diagonal()))
        delta, variance = (
            (Sigma @ (J.conj().T @ (target - Phi @ g)).real).reshape(K, R, 4),
            Sigma.diagonal().reshape(K, R, 4) / 2,
        )
        move = delta[..., 2:].clip(-0.5 / np.array(SHAPE), 0.5 / np.array(SHAPE))
        g, eta = g.reshape(K, R) + delta[..., 0] + 1j * delta[..., 1], eta + move
        of_angles = (np.pi**2 * (np.square(SHAPE) - 1) / 12 * (variance[..., 2:] + move**2 / 4)).sum(2)
        sigma2, excess = variance[..., :2].sum(2) + abs(g) ** 2 * np.minimum(1, of_angles), 0 * excess
        ell, m, _, v = links()
        left = omega * (y - np.einsum("kts,krtd->tsd", x, ell))
        measured = np.einsum("tsd,rde,tse->rs", left.conj(), white, left).real / T / e[:, None]
        predicted = np.einsum("rq,qts->rs", o, P(v)) / T + n[:, None]
        excess = np.maximum(0, measured - (1 + 4 / np.sqrt(T)) * predicted) / o.diagonal()[:, None]
        yield eta


def test_the_page_is_what_the_code_computes():
    seen, _ = simulate_multi_user(Scenario(ris_shape=SHAPE, antennas=8, slots=36), -3, dtype=torch.complex128)
    receiver = make_receiver(iterations=ROUNDS, tolerance=0, track=None, acquire={"use_agreement": False})
    ours = receiver.iterate(receiver.init(receiver.pose(seen)))
    arrays = (x[0].numpy() for x in (seen.y, seen.pilots, seen.ris_bs_channel, seen.ris_phases))
    for outcome, angles in zip(ours, rounds(*arrays, seen.data_power, seen.codebook), strict=True):
        np.testing.assert_allclose(outcome.state.angles[0], angles, rtol=0, atol=1e-7)
