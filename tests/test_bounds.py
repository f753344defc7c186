"""The bounds against Fisher information from automatic differentiation of the signal model."""

import torch
from torch.autograd.functional import jacobian

from unfolded import (
    Scenario,
    fixed_site_bound,
    multi_user_bound,
    position_bound_map,
    simulate_fixed_site,
    simulate_multi_user,
)

SCENARIO = Scenario(slots=10, ris_shape=(3, 4), antennas=5, ris_positions=((-30, 28, 21), (-20, 30, 20), (-25, 5, 30)))


def line(u, size):
    return torch.exp(1j * torch.pi * u[..., None] * torch.arange(size))


def plane(angles):
    return (line(angles[..., 0], 3)[..., None] * line(angles[..., 1], 4)[..., None, :]).flatten(-2)


def slopes(function, *parameters):
    parts = jacobian(lambda *p: torch.view_as_real(function(*p)).flatten(), parameters, vectorize=True)
    return torch.cat([part.flatten(1) for part in parts], 1)


def covariance(signal, noise_var, *parameters):
    matrix = slopes(signal, *parameters)
    return torch.linalg.inv(2 / noise_var * matrix.T @ matrix)


def test_multi_user_bounds():
    seen, truth = simulate_multi_user(SCENARIO, 10, dtype=torch.complex128)
    gains = torch.view_as_real(truth.user_paths.gains[0, ..., 0])

    def from_angles(angles, gains):
        h = torch.complex(*gains.unbind(-1))[..., None] * plane(angles)
        return torch.einsum("rmn,rtn,krn,kts->tsm", seen.ris_bs_channel[0], seen.ris_phases[0], h, truth.symbols[0])

    def from_positions(positions, gains):
        offset = torch.tensor(seen.ris_positions) - positions[:, None]
        return from_angles((offset / offset.norm(dim=-1, keepdim=True))[..., 1:], gains)

    bound = multi_user_bound(seen, truth)
    of_angles = covariance(from_angles, truth.noise_var, truth.user_paths.angles[0, ..., 0, :], gains)
    of_positions = covariance(from_positions, truth.noise_var, truth.positions[0], gains)
    for k in range(6):
        torch.testing.assert_close(
            bound.angle_covariance[0, k], of_angles[6 * k : 6 * k + 6, 6 * k : 6 * k + 6], rtol=1e-6, atol=1e-14
        )
        torch.testing.assert_close(
            bound.position_covariance[0, k], of_positions[3 * k : 3 * k + 3, 3 * k : 3 * k + 3], rtol=1e-6, atol=1e-12
        )


def test_fixed_site_bounds():
    seen, truth = simulate_fixed_site(SCENARIO.replace(slots=30), 10, dtype=torch.complex128)
    angles = truth.ris_bs_paths.angles[0]
    parameters = angles[:, 1:], torch.view_as_real(truth.ris_bs_paths.gains[0])

    def channel(scattered, gains):
        every = torch.cat([angles[:, :1], scattered], 1)
        return torch.einsum(
            "rl,rlm,rln->rmn", torch.complex(*gains.unbind(-1)), line(every[..., 0], 5), plane(every[..., 1:]).conj()
        )

    def signal(*values):
        return torch.einsum(
            "rmn,rtn,rn,t->tm", channel(*values), seen.ris_phases[0], seen.site_ris_channel[0], truth.symbols[0]
        )

    spread, to_channel = covariance(signal, truth.noise_var, *parameters), slopes(channel, *parameters)
    bound = fixed_site_bound(seen, truth)
    expected = (to_channel @ spread * to_channel).sum() / truth.ris_bs_channel.abs().square().sum()
    torch.testing.assert_close(bound.channel_nmse[0], expected, rtol=1e-6, atol=0)
    torch.testing.assert_close(bound.angle_variance[0, :, 1:].flatten(), spread.diag()[:18], rtol=1e-6, atol=0)
    assert (bound.angle_variance[:, :, 0] == 0).all()


def test_the_map_agrees_with_users_placed_on_it():
    scenario = Scenario(slots=64, ris_shape=(6, 6))
    found = position_bound_map(scenario, 10, height=4, points=3)
    for i, j in ((0, 0), (2, 1)):
        spot = [(float(value),) * 2 for value in (found.x[i], found.y[j], 4)]
        direct = multi_user_bound(*simulate_multi_user(scenario.replace(user_region=spot), 10, 20)).position_error
        assert abs(found.bound[i, j] / direct.square().mean().sqrt() - 1) < 0.05
