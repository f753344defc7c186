"""The fitter, the path set and the search for one more path, against autograd and least squares written out."""

import numpy as np
import pytest
import torch

from unfolded import Scenario, make_receiver, simulate_multi_user
from unfolded.receivers import GaussNewtonRefine, PosteriorSearch
from unfolded.receivers.illumination import direction_energy
from unfolded.receivers.multi_user.paths.residual import LinkResidual
from unfolded.solvers.component import build
from unfolded.support.tensors import put, where
from unfolded.system.fitting import path_space
from unfolded.system.fitting.fitter import Fitter
from unfolded.system.fitting.path_fit import PathFit
from unfolded.system.fitting.path_set import PathSet
from unfolded.system.fitting.path_space import PathSpace, SlotParameter
from unfolded.system.geometry.arrays import Array
from unfolded.system.waveform.band import Band

TIME = torch.linspace(-1, 1, 24, dtype=torch.float64)


def noise(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def tones(y, is_free=1.0):
    """The model of a sum of tones in y [B, 24], whose frequencies are the parameters."""

    def model(frequencies, gains):
        responses = torch.exp(1j * frequencies.mT * TIME[:, None])  # [B, 24, P]
        residual = y - (responses * gains[:, None]).sum(-1)
        columns = torch.stack([responses, 1j * TIME[:, None] * responses * is_free], -1)
        return PathFit.of(columns, residual), residual.abs().square().sum(1)

    return model


@pytest.mark.parametrize("seed", range(4))
def test_it_finds_close_tones_never_raises_the_cost_and_leaves_a_fixed_one(seed):
    truth, gains = torch.tensor([[1.0], [3.5], [-9.0]]).double().expand(5, -1, -1), 2 + noise(5, 3, seed=seed) / 2
    y = (torch.exp(1j * truth.mT * TIME[:, None]) * gains[:, None]).sum(-1)
    is_free = torch.tensor([1.0, 1, 0]).double()
    start = truth + 0.5 * noise(5, 3, 1, seed=seed + 9, dtype=torch.float64) * is_free[:, None]
    fits = [Fitter(torch.tensor(1.0), 1e-6).descend(tones(y, is_free), start, 0 * gains, n) for n in (0, 1, 2, 12)]
    assert (torch.stack([fit.cost for fit in fits]).diff(dim=0) <= 0).all()
    assert torch.equal(fits[-1].parameters[:, 2], truth[:, 2])
    torch.testing.assert_close((fits[-1].parameters, fits[-1].gains), (truth, gains), rtol=0, atol=1e-6)


def test_its_covariance_is_the_scatter_of_its_estimates_and_a_path_is_worth_what_it_explains():
    truth, gains = torch.tensor([[1.0], [6.0]]).double().expand(3000, -1, -1), torch.tensor([20, 10j]).cdouble()
    y = (torch.exp(1j * truth.mT * TIME[:, None]) * gains).sum(-1) + noise(3000, 24)
    fit = Fitter().descend(tones(y), truth, gains.expand(3000, -1), 3)
    variance = Fitter().covariance(fit.equations, fit.gains).mean(0).diagonal()[[2, 5]]
    torch.testing.assert_close((fit.parameters - truth)[..., 0].square().mean(0), variance, rtol=0.08, atol=0)
    fixed = Fitter().descend(tones(y[:5], 0.0), truth[:5], gains.expand(5, -1), 0)
    without = Fitter().descend(tones(y[:5], 0.0), truth[:5, :1], gains[:1].expand(5, -1), 0)
    torch.testing.assert_close(Fitter().worth(fixed)[:, 1], without.cost - fixed.cost)


BAND = Band(3e9 + 2e7 * np.array([-2, 0, 1]), 3e9)


@pytest.mark.parametrize("band", [None, BAND], ids=["narrow", "wide"])
@pytest.mark.parametrize("wavelength", [None, 0.1])
def test_columns_are_the_derivatives_of_the_cascades_even_in_a_parameter_that_is_added(wavelength, band, monkeypatch):
    drift = SlotParameter(lambda time: 3 * time.square(), slope_power=9 / 80, width=4.0, limit=4.0)
    monkeypatch.setitem(path_space.OVER_SLOTS, "drift", drift)
    space = PathSpace(Array([(0, 0, 0), (1, 0, 0)], [(3, 2), (2, 2)], wavelength=wavelength), band)
    channel = noise(1, 2, 2, 6) if band is None else noise(1, 2, len(band), 2, 6)
    phases, shape, every = noise(1, 2, 5, 6, seed=1), (1, 2, 2, 2), torch.tensor([True])
    values = 0.2 * noise(*shape, len(space.names), dtype=torch.float64).abs()
    paths = PathSet.of(space, values[..., : space.size], torch.ones(shape).cdouble(), torch.ones(shape).bool())
    paths = paths.with_shared("drift", values[..., 0, -1], every).with_shared("offset", values[..., 0, -2], every)
    columns, first = paths.columns(channel, phases).unflatten(2, (2, 2)), paths.first(1)

    def cascades(values):
        return first.at(values, first.gains).cascades(channel, phases)

    for number, step in enumerate(torch.eye(len(space.names), dtype=torch.float64)):
        value, slope = torch.func.jvp(cascades, (first.values,), (step.expand_as(first.values),))
        torch.testing.assert_close((columns[:, :, :, 0, 0], columns[:, :, :, 0, 1 + number]), (value, slope))
    assert (columns[:, :, :, 1, -2:] == 0).all() and (columns[:, :, :, 1, 1] != 0).any()
    assert space.widths(first.values).shape == space.slope_powers(first.values).shape == (2, len(space.names))


def test_arrivals_a_whole_period_apart_are_the_same():
    space = PathSpace.of(Array([(0, 0, 0)], (4, 4)), BAND, np.array([[True, True, True], [True, True, False]]))
    angles, delays = 0.3 * noise(1, 2, 1, 2, dtype=torch.float64), torch.full((1, 2, 1), 7e-9, dtype=torch.float64)
    here = space.arrival(angles, delays)
    torch.testing.assert_close(here[..., -1] * space.to_metres(here)[-1], delays * 299_792_458)
    assert space.is_same(here, space.arrival(angles + 2, delays + 1 / 2e7), 0.01).all()
    # The second user sends on every other subcarrier of the lattice, which halves its period.
    assert space.is_same(here, space.arrival(angles, delays + 1 / 4e7), 0.5).flatten().tolist() == [False, True]


@pytest.mark.parametrize("shapes", [[(3, 4), (3, 4)], [(4, 2), (3, 1)], [(26, 2), (26, 2)]], ids=str)
@pytest.mark.parametrize("oversampling", [1, 2, 3.5])
def test_a_directions_energy_is_that_of_its_cascade(shapes, oversampling):
    ris = Array([(0, 0, 0), (1, 0, 0)], shapes, spacing=0.4)
    rows, grid = noise(1, 2, 5, 3, ris.elements), ris.grid(oversampling)
    turns = torch.cartesian_prod(*(torch.fft.fftfreq(size, dtype=torch.float64) for size in grid))
    expected = (rows @ ris[:, None].response(turns.expand(2, -1, -1) / 0.4).mT[:, None]).abs().square().sum(3)
    torch.testing.assert_close(direction_energy(rows, ris, grid), expected)
    flat = rows.flatten(2, 3)
    torch.testing.assert_close(ris.quadratic_form(flat.mH @ flat, grid), expected.sum(2))


@torch.no_grad()
def test_a_trial_is_the_linear_least_squares_fit_of_one_more_path():
    seen, _ = simulate_multi_user(Scenario(slots=24, ris_shape=(5, 5), user_paths=2), 30, dtype=torch.complex128)
    receiver = make_receiver(reflections=None)
    state = receiver.solve(receiver.pose(seen)).state
    links, field = LinkResidual.of(state).link_model(state), state.paths.field().flatten(0, 2)
    found = links.fitted_from(state.paths, steps=0)
    trials = links.trials(found)
    for link, point in ((0, 3), (5, 47), (8, 20)):
        root, ris = torch.linalg.cholesky(links.gram[link]).mH, links.ris[link]
        own, gain = ris.sloped_response(found.parameters[link])[0], found.gains[link, 0]
        new = ris.response(trials.places[link, point, None])[0]
        columns = root @ torch.stack([own[0], 1j * own[0], gain * own[1], gain * own[2], new, 1j * new], 1)
        residual = torch.linalg.solve(root.mH, links.match[link, 0]) - root @ (gain * own[0] - field[link])
        A, y = torch.cat([columns.real, columns.imag]), torch.cat([residual.real, residual.imag])[:, None]
        before, after = ((y - A[:, :n] @ torch.linalg.lstsq(A[:, :n], y).solution).square().sum() for n in (4, 6))
        # The fitter's weak priors make the small difference.
        assert float(trials.worth[link, point]) == pytest.approx(float(before - after), rel=0.02, abs=0.02)


def test_a_path_set_may_gain_paths_and_parameters_in_some_frames_only():
    def paths(frames, room):
        ones = torch.ones(frames, 1, 1, room)
        return PathSet.of(PathSpace(Array([(0, 0, 0)], (2, 2))), torch.stack([ones, ones], -1), ones.cfloat(), ones > 0)

    counts = [[[1]], [[3]]]
    assert put(paths(2, 1), torch.tensor([1]), paths(1, 3)).active.sum(-1).tolist() == counts
    assert where(torch.tensor([True, False]), paths(2, 1), paths(2, 3)).active.sum(-1).tolist() == counts
    moving = paths(1, 3).with_shared("offset", torch.zeros(1, 1, 1), frames=torch.tensor([True]))
    both = put(paths(2, 1), torch.tensor([1]), moving)
    assert both.is_free[..., -1].flatten(1).tolist() == [[False] * 3, [True, False, False]]
    assert put(both, torch.tensor([0]), paths(1, 1)).has("offset").tolist() == [False, True]


@pytest.mark.parametrize(
    ("stage", "new", "old"),
    [(PosteriorSearch, "prior_memory", "loyalty"), (GaussNewtonRefine, "path_var_scale", "doubt")],
)
def test_a_renamed_constant_answers_to_both_names_and_is_stored_under_the_old(stage, new, old):
    for name in (new, old):
        made = build(stage(**{name: 0.25}).describe())
        assert getattr(made, new) is getattr(made, old) and getattr(made, new).value == 0.25
    assert any(key.endswith(f".{old}.offset") for key in make_receiver(iterations=2).unfold().state_dict())
