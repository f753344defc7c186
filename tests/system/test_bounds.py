"""The bounds against Fisher information from automatic differentiation of the signal model."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian

from tests.system.test_arrays import ODD, places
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


def field(scenario, r, position):
    """A spherical or plane wave on RIS r, from the elements' places alone, and padded as `ris_phases` is."""
    elements = torch.tensor(places(scenario.ris_shape[r], scenario.ris_axes[r], scenario.ris_spacing[r]))
    offset = (position - torch.tensor(scenario.ris_positions[r])) / scenario.wavelength
    is_plane = scenario.wavefront == "plane"
    lead = elements @ offset / offset.norm() if is_plane else offset.norm() - (offset - elements).norm(dim=-1)
    return torch.nn.functional.pad(torch.exp(2j * torch.pi * lead), (0, scenario.elements - len(elements)))


def turns(offsets, slots):
    return torch.exp(2j * torch.pi * offsets[..., None] * torch.arange(slots) / slots)


@pytest.mark.parametrize(
    "change",
    [
        {"wavefront": "plane", "direct_path_db": 20},
        {"frequency_offset": 0.5, "phase_design": "dft"},
        {"frequency_offset": 0.5, "direct_path_db": 20},
        {"wavefront": "plane", "ris_shape": [(3, 4), (6, 1)]},
    ],
    ids=str,
)
def test_position_bounds_at_any_site(change):
    scenario = Scenario(**ODD | {"slots": 14, "paths": [3, 2]} | change)
    seen, truth = simulate_multi_user(scenario, 10, dtype=torch.complex128)

    def links(positions):
        fields = torch.stack([torch.stack([field(scenario, r, p) for r in range(2)]) for p in positions])
        return torch.einsum("rmn,rtn,krn->krtm", seen.ris_bs_channel[0], seen.ris_phases[0], fields)

    known = {"offsets": torch.zeros(6, 2), "direct": torch.zeros(6, 6, 2), "turning": torch.zeros(6)}
    direct = None if truth.direct_channel is None else torch.view_as_real(truth.direct_channel)
    given = {"offsets": truth.frequency_offset, "direct": direct, "turning": truth.direct_offset}
    unknown = {name: x[0] for name, x in given.items() if x is not None}

    def cascade(positions, gains, *values):
        named = known | dict(zip(unknown, values, strict=True))
        each = torch.complex(*gains.unbind(-1))[..., None] * turns(named["offsets"], 14)
        straight = torch.complex(*named["direct"].unbind(-1))[:, None] * turns(named["turning"], 14)[..., None]
        return (each[..., None] * links(positions)).sum(1) + straight

    # The gains' phase reference is the simulator's own affair, so they are read off the true cascade.
    fixed = (truth.positions[0], torch.zeros(6, 2, 2, dtype=torch.float64), *unknown.values())
    by_gain = slopes(lambda gains: cascade(fixed[0], gains, *fixed[2:]), fixed[1])
    gains = torch.linalg.lstsq(by_gain, torch.view_as_real(truth.cascade[0] - cascade(*fixed)).flatten()).solution
    parameters = (fixed[0], gains.view(6, 2, 2), *fixed[2:])
    torch.testing.assert_close(cascade(*parameters), truth.cascade[0])

    spread = covariance(
        lambda *p: torch.einsum("ktm,kts->tsm", cascade(*p), truth.symbols[0]), truth.noise_var, *parameters
    )
    expected = spread[:18, :18].view(6, 3, 6, 3).diagonal(dim1=0, dim2=2).movedim(-1, 0)
    torch.testing.assert_close(multi_user_bound(seen, truth).position_covariance[0], expected, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("change", [{"direct_path_db": 20}, {"direct_path_db": 0, "frequency_offset": 0.5}], ids=str)
def test_fixed_site_bounds_at_any_site(change):
    scenario = Scenario(**ODD | {"slots": 30, "paths": 2} | change)
    seen, truth = simulate_fixed_site(scenario, 10, dtype=torch.complex128)
    angles, gains = truth.ris_bs_paths.angles[0], torch.view_as_real(truth.ris_bs_paths.gains[0])

    def response(angles, shape, spacing, size):
        steps = torch.tensor(np.array(list(np.ndindex(*shape))) * spacing)
        return torch.nn.functional.pad(torch.exp(2j * torch.pi * (angles @ steps.T)), (0, size - len(steps)))

    def channel(scattered, gains, *_):
        every = torch.cat([angles[:, :1], scattered], 1)
        at_bs = response(every[..., :2], scenario.bs_shape, scenario.bs_spacing, 6)
        at_ris = torch.stack(
            [response(every[r, :, 2:], scenario.ris_shape[r], scenario.ris_spacing[r], 12) for r in (0, 1)]
        )
        return torch.einsum("rl,rlm,rln->rmn", torch.complex(*gains.unbind(-1)), at_bs, at_ris.conj())

    def signal(scattered, gains, direct, offset=None):
        cascade = torch.einsum(
            "rmn,rtn,rn->tm", channel(scattered, gains), seen.ris_phases[0], seen.site_ris_channel[0]
        )
        sent = truth.symbols[0] * (1 if offset is None else turns(offset[0], 30))
        return sent[:, None] * (cascade + torch.complex(*direct.unbind(-1)))

    offset = () if truth.frequency_offset is None else (truth.frequency_offset,)
    parameters = angles[:, 1:], gains, torch.view_as_real(truth.direct_channel[0]), *offset
    torch.testing.assert_close(signal(*parameters), truth.symbols[0, :, None] * truth.cascade[0])
    spread, to_channel = covariance(signal, truth.noise_var, *parameters), slopes(channel, *parameters)
    expected = (to_channel @ spread * to_channel).sum() / truth.ris_bs_channel.abs().square().sum()
    torch.testing.assert_close(fixed_site_bound(seen, truth).channel_nmse[0], expected, rtol=1e-6, atol=0)


def test_the_map_agrees_with_users_placed_on_it():
    scenario = Scenario(slots=64, ris_shape=(6, 6))
    found = position_bound_map(scenario, 10, height=4, points=3)
    for i, j in ((0, 0), (2, 1)):
        spot = [(float(value),) * 2 for value in (found.x[i], found.y[j], 4)]
        direct = multi_user_bound(*simulate_multi_user(scenario.replace(user_region=spot), 10, 20)).position_error
        assert abs(found.bound[i, j] / direct.square().mean().sqrt() - 1) < 0.05
