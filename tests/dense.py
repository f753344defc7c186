"""The paper's three algorithms, equation by equation, on explicit matrices in NumPy.

It shares no code with the package. Comments name the LaTeX label of each equation, and docs/paper.md gives the
corrections. Inputs are one frame, as plain arrays.
"""

import itertools

import numpy as np
from scipy.linalg import block_diag, khatri_rao, null_space
from scipy.special import logsumexp


def vec(matrix):
    return matrix.reshape(-1, order="F")


def ramp(size):
    return np.arange(size) - (size - 1) / 2


def a(u, size, slope=False):
    """sqrt(M) a_M(u) with phases from the centre, or its derivative."""
    return np.exp(1j * np.pi * ramp(size) * u) * (1j * np.pi * ramp(size) if slope else 1)


def b(u, v, shape, slope=None):
    return np.kron(a(u, shape[0], slope == 0), a(v, shape[1], slope == 1))


def power(x):
    return np.mean(np.abs(x) ** 2)


def decayed(direction, j, beamwidths, c=1.0, d=0.05):
    """`epsilon1`, on a gradient that has been divided by its curvature."""
    return np.clip(direction / (c * (1 + d * j)), -0.25 * np.array(beamwidths), 0.25 * np.array(beamwidths))


def algorithm_2(D, y, iterations, tolerance=1e-3, shape=1e-3, rate=1e-3):
    rows, columns = D.shape
    U, singular, Vh = np.linalg.svd(D, full_matrices=False)
    r, Lambda, lambda_e = U.conj().T @ y, singular[:, None] * Vh, singular**2
    outside = np.linalg.norm(y - U @ r) ** 2
    tau_psi, psi, gamma, beta, s = 1.0, np.zeros(columns), np.ones(columns), 1.0, np.zeros(len(r))
    for _ in range(iterations):
        tau_p = tau_psi * lambda_e
        p = Lambda @ psi - tau_p * s
        v_kappa = tau_p / (1 + beta * tau_p)
        kappa = (beta * tau_p * r + p) / (1 + beta * tau_p)
        beta = rows / (np.linalg.norm(r - kappa) ** 2 + v_kappa.sum() + outside)
        tau_s = 1 / (tau_p + 1 / beta)
        s = tau_s * (r - p)
        tau_q = columns / (lambda_e @ tau_s)
        q = psi + tau_q * Lambda.conj().T @ s
        tau_psi = tau_q * np.mean(1 / (1 + tau_q * gamma))
        previous, psi = psi, q / (1 + tau_q * gamma)
        gamma = (2 * shape + 1) / (rate + np.abs(psi) ** 2 + tau_psi)
        shape = 0.5 * np.sqrt(np.log(gamma.mean()) - np.log(gamma).mean())
        if np.linalg.norm(psi - previous) ** 2 < tolerance * np.linalg.norm(psi) ** 2:
            break
    return psi


def mpa(y, h, codebook, noise_var, iterations, log_prior=None):
    """`f2v`, `v2f` and `Ck` for y [S, M] and h [K, S, M]. Returns the log-posterior [K, C]."""
    users, words, bands = codebook.shape
    prior = np.zeros((users, words)) if log_prior is None else log_prior
    on_band = [[k for k in range(users) if codebook[k, :, s].any()] for s in range(bands)]
    edges = [(s, k) for s in range(bands) for k in on_band[s]]
    choices = [np.array(list(itertools.product(range(words), repeat=len(on_band[s])))) for s in range(bands)]
    to_band = {(s, k): prior[k] for s, k in edges}
    for _ in range(iterations):
        to_user = {}
        for s, k in edges:
            chosen = dict(zip(on_band[s], choices[s].T, strict=True))
            sent = sum(np.outer(codebook[q, chosen[q], s], h[q, s]) for q in chosen)
            terms = -(np.abs(y[s] - sent) ** 2).sum(1) / noise_var + sum(
                to_band[s, q][chosen[q]] for q in chosen if q != k
            )
            to_user[s, k] = np.array([np.logaddexp.reduce(terms[chosen[k] == c]) for c in range(words)])
        for s, k in edges:
            message = prior[k] + sum(to_user[m, q] for m, q in edges if q == k and m != s)
            to_band[s, k] = message - message.max()
    belief = np.array([prior[k] + sum(to_user[s, q] for s, q in edges if q == k) for k in range(users)])
    return belief - logsumexp(belief, axis=1, keepdims=True)


def position(angles, ris):
    """The closed form for two RISs, and `super1` for more."""
    (u, v), q = angles.T, ris
    if len(ris) == 2:
        determinant = u[1] * v[0] - u[0] * v[1]
        d = np.array([u[i] * (q[0, 2] - q[1, 2]) - v[i] * (q[0, 1] - q[1, 1]) for i in (1, 0)]) / determinant
        p_y, p_z = q[0, 1] - u[0] * d[0], q[0, 2] - v[0] * d[0]
    else:
        A, rhs = np.zeros((2 * len(q), 2 + len(q))), np.zeros(2 * len(q))
        for i in range(len(q)):
            A[2 * i, [1, 2 + i]], rhs[2 * i] = (1, v[i]), q[i, 2]
            A[2 * i + 1, [0, 2 + i]], rhs[2 * i + 1] = (1, u[i]), q[i, 1]
        p_y, p_z, *d = np.linalg.lstsq(A, rhs, rcond=None)[0]
    depth = np.sqrt(np.maximum(np.square(d) - (q[:, 1] - p_y) ** 2 - (q[:, 2] - p_z) ** 2, 0))
    return np.array([np.mean(q[:, 0] + depth), p_y, p_z])


def algorithm_3(y, pilots, H, theta, ris, shape, xi, codebook, noise_var, grid, rounds, delta_eta=0):
    """Yields (codewords [K, T], angles [K, R, 2], positions [K, 3]) after each round. `noise_var` may be None."""
    if noise_var is None:
        noise_var = power(y @ null_space(np.hstack(H).conj().T, 1e-5).conj())
    (T, S, _M), K, (R, _, N) = y.shape, len(pilots), H.shape
    unit = np.sqrt(power(y) / (R * N * K / S))
    y, noise_var, H = y / unit, noise_var / unit**2, H / np.sqrt(power(H))
    y_U = np.concatenate([vec(y[:, s].T) for s in range(S)])
    links = list(itertools.product(range(K), range(R)))

    def V_2(X):  # `yU`
        return np.block([[khatri_rao((theta[i].T * X[k, :, s]).T, H[i]) for k, i in links] for s in range(S)])

    def detect(h_b):  # `Ydns`
        H_casc = np.array([sum(H[i] @ np.diag(h_b[k, i]) @ theta[i].T for i in range(R)) for k in range(K)])
        words = np.zeros((K, T), int)
        for t in range(T):
            y_d = y[t] - np.sqrt(1 - xi) * pilots[:, t].T @ H_casc[:, :, t]
            h = np.sqrt(xi) * np.repeat(H_casc[:, None, :, t], S, 1)
            if power(y_d) > 1e-10:  # otherwise the pilots' fit has left nothing to decide by
                words[:, t] = mpa(y_d, h, codebook, noise_var, 10).argmax(1)
        return words, np.sqrt(xi) * codebook[np.arange(K)[:, None], words] + np.sqrt(1 - xi) * pilots

    def B_redu(eta, slope=None):
        return block_diag(*[b(*angles, shape, slope)[:, None] for angles in eta])

    points = np.array(list(itertools.product(*(np.arange(size) * 2 / size - 1 for size in grid))))
    B_U2 = block_diag(*[np.array([b(u, v, shape) for u, v in points]).T] * len(links))
    psi = np.linalg.lstsq(V_2(np.sqrt(1 - xi) * pilots) @ B_U2, y_U, rcond=1e-9)[0]  # Appendix C
    h_b = (B_U2 @ psi).reshape(K, R, N)
    for j in range(rounds):
        words, X = detect(h_b)
        V = V_2(X)
        if j == 0:
            psi = algorithm_2(V @ B_U2, y_U, 50)
            eta = points[np.abs(psi).reshape(len(links), -1).argmax(1)]  # Remark 6
        D_redu = V @ B_redu(eta)  # `yu_re`
        psi = np.linalg.lstsq(D_redu, y_U, rcond=None)[0]
        direction = np.zeros_like(eta)
        for link, axis in np.ndindex(eta.shape):  # `eta`
            slope = V @ B_redu(eta, axis)[:, link] * psi[link]
            gradient = 2 * np.real(np.vdot(D_redu @ psi, slope) - np.vdot(y_U, slope))
            direction[link, axis] = -gradient / (2 * np.linalg.norm(slope) ** 2)
        move = decayed(direction, j, [2 / size for size in shape])
        eta = eta + move
        h_b = (B_redu(eta) @ psi).reshape(K, R, N)
        angles = (eta.reshape(K, R, 2) + 1) % 2 - 1
        yield words, angles, np.array([position(user, ris) for user in angles])
        if np.sum(move**2) < delta_eta * np.sum(eta**2):
            return


def algorithm_1(
    y,
    pilots,
    h_b0,
    theta,
    ris,
    bs,
    shape,
    xi,
    noise_var,
    sector,
    grid,
    grid_rounds,
    em_steps,
    max_paths,
    rounds,
    delta_chi=0,
):
    """Yields (H [R, M, N], bits [T, 2], log-likelihood) after each round. An atom is (RIS, u at the BS, u, v)."""
    (T, M), (R, N) = y.shape, h_b0.shape
    y_unit, h_unit = np.sqrt(power(y) / (R * N)), np.sqrt(power(h_b0))
    Y, h_b0, noise_var = y.T / y_unit, h_b0 / h_unit, 1 if noise_var is None else noise_var / y_unit**2
    y_0, X_p, hyper = vec(Y), np.sqrt(1 - xi) * pilots, 1e-4

    def Z(X, atoms, slope=None):  # `y0`
        columns = []
        for i, w_A, w_D, g_D in atoms:
            row = b(w_D, g_D, shape, None if not slope else slope - 1).conj() @ np.diag(h_b0[int(i)]) @ theta[int(i)].T
            columns.append(np.kron(row * X, a(w_A, M, slope == 0)))
        return np.array(columns).T

    def em_step(Z, gamma, beta):
        Sigma = np.linalg.inv(beta * Z.conj().T @ Z + np.diag(gamma))
        mu = beta * Sigma @ Z.conj().T @ y_0
        gamma = (hyper + 1) / (hyper + np.diag(Sigma).real + np.abs(mu) ** 2)  # `gamma`
        beta = M * T / (np.linalg.norm(y_0 - Z @ mu) ** 2 + np.trace(Z @ Sigma @ Z.conj().T).real)  # `beta^j`
        return mu, Sigma, gamma, beta

    grid_atoms = []
    for i in range(R):  # Remark 1
        _, u, v = (bs - ris[i]) / np.linalg.norm(bs - ris[i])
        lines = [[first, *np.linspace(*sector, size - 1)] for first, size in zip((u, u, v), grid, strict=True)]
        grid_atoms += [(i, *angles) for angles in itertools.product(*lines)]
    grid_atoms, ones = np.array(grid_atoms), np.ones(T)

    Z_p, Phi = Z(X_p, grid_atoms), Z(ones, grid_atoms)
    normal = Z_p.conj().T @ Z_p + xi * Phi.conj().T @ Phi  # `w0`, with rho = 1
    omega = np.linalg.solve(normal + 1e-3 * np.diag(normal).real.mean() * np.eye(len(normal)), Z_p.conj().T @ y_0)
    H_eff = (Phi @ omega).reshape(T, M)
    X_d = [
        np.vdot(h, Y[:, t] - h * X_p[t]) / (np.vdot(h, h) + noise_var) / np.sqrt(xi) for t, h in enumerate(H_eff)
    ]  # `X0`
    X, grid_gamma, beta = np.sqrt(xi) * np.array(X_d) + X_p, np.ones(len(grid_atoms)), 1.0

    likelihood = 0
    for j in range(rounds):
        before = likelihood
        if j < grid_rounds:
            for _ in range(em_steps):
                mu, _, grid_gamma, beta = em_step(Z(X, grid_atoms), grid_gamma, beta)
            size, each = np.abs(mu).reshape(R, -1), len(mu) // R
            chosen = np.concatenate(
                [i * each + np.r_[0, 1 + np.argsort(-size[i, 1:])[: max_paths - 1]] for i in range(R)]
            )
            atoms, gamma, direct = grid_atoms[chosen], grid_gamma[chosen], chosen % each == 0
        Z_j = Z(X, atoms)
        mu, Sigma, gamma, beta = em_step(Z_j, gamma, beta)
        moment = np.abs(mu) ** 2 + np.diag(Sigma).real
        likelihood = M * T * (np.log(beta) - 1) + np.sum(np.log(gamma) - gamma * moment)  # `li`

        direction = np.zeros((len(atoms), 3))
        for axis in range(3):  # `nu`
            dZ = Z(X, atoms, axis)
            gradient = 2 * np.real(mu.conj() * (dZ.conj().T @ (y_0 - Z_j @ mu)) - np.diag(dZ.conj().T @ Z_j @ Sigma))
            direction[:, axis] = ~direct * gradient / (2 * moment * np.linalg.norm(dZ, axis=0) ** 2)
        atoms = (
            atoms + np.c_[np.zeros(len(atoms)), decayed(direction, j, [2 / M, 2 / shape[0], 2 / shape[1]], c=0.5)]
        )  # `nu^j`

        largest = np.array([np.abs(mu[atoms[:, 0] == i]).max() for i in atoms[:, 0]])
        kept = direct | (np.abs(mu) > 0.1 * largest)  # Remark 2
        atoms, gamma, direct, Sigma = atoms[kept], gamma[kept], direct[kept], Sigma[np.ix_(kept, kept)]
        Z_j, Phi = Z(X, atoms), Z(ones, atoms)
        normal = Z_j.conj().T @ Z_j
        mu = np.linalg.solve(normal + 1e-4 * np.diag(np.diag(normal)), Z_j.conj().T @ y_0)

        mu_H, Sigma_h = (Phi @ mu).reshape(T, M), Phi @ Sigma @ Phi.conj().T  # `mu_H`
        energy = np.linalg.norm(mu_H, axis=1) ** 2 + np.diag(Sigma_h).real.reshape(T, M).sum(1)  # `sigma_H`
        X_d = (np.sum(mu_H.conj() * Y.T, axis=1) - energy * X_p) / energy / np.sqrt(xi)  # `xd`
        bits = np.c_[X_d.real <= 0, X_d.imag <= 0].astype(int)
        X = np.sqrt(xi) * ((1 - 2 * bits) @ [1, 1j]) / np.sqrt(2) + X_p  # Remark 3

        H = np.zeros((R, M, N), complex)
        for (i, w_A, w_D, g_D), gain in zip(atoms, mu, strict=True):
            H[int(i)] += gain * np.outer(a(w_A, M), b(w_D, g_D, shape).conj())  # `Hr_sparse`
        yield H * y_unit / h_unit, bits, likelihood
        if j >= grid_rounds and (likelihood - before) ** 2 < delta_chi:
            return
