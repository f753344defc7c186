"""Variance updates, the clustered task, and the checkpoint that joins them."""

import numpy as np
import pytest
import scipy.ndimage
import torch

from tests.helpers import jiggle
from unfolded import (
    ConvolutionalUpdate,
    InputError,
    NeighbourAverage,
    SblEm,
    UampSbl,
    VarianceUpdate,
    load_model,
    make_task,
    save_model,
    train,
)
from unfolded.solvers.sparse.variance_updates import Moments
from unfolded.training.checkpoints import read_checkpoint

SOLVERS = pytest.mark.parametrize("solver", [SblEm, UampSbl])
DOUBLE = {"dtype": torch.complex128}
SMALL = make_task("clustered", array_shape=12, rows=8)


def random_moments(count):
    return Moments(*torch.rand(5, 2, count, dtype=torch.float64, generator=torch.Generator().manual_seed(0)))


def decibels(nmse):
    return 10 * np.log10(np.mean(np.asarray(nmse)))


def numpy_problems(count, clusters=3, spread_deg=2.0, snr_db=20, rows=32):
    """Built apart from the task, with the other sign of phase, and with unit power only on average."""
    rng = np.random.default_rng(0)

    def gaussian(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5

    def responses(sines):
        return np.exp(-1j * np.pi * np.arange(64) * sines[..., None])

    offsets = rng.laplace(0, spread_deg / 2**0.5, (count, clusters, 20))
    angles = np.deg2rad(rng.uniform(-60, 60, (count, clusters, 1)) + offsets)
    h = (gaussian(count, clusters, 20, 1) * responses(np.sin(angles))).sum((1, 2)) / (20 * clusters) ** 0.5
    W, D = np.exp(2j * np.pi * rng.random((count, rows, 64))) / 8, responses(np.arange(128) / 64 - 1).T / 8
    noise_var = 10 ** (-snr_db / 10)
    return W @ D, (W @ h[..., None])[..., 0] + noise_var**0.5 * gaussian(count, rows), noise_var, D, h


@SOLVERS
@pytest.mark.parametrize(
    "update",
    [VarianceUpdate, lambda: NeighbourAverage(0), ConvolutionalUpdate, lambda: ConvolutionalUpdate(grid=(4, 6))],
)
def test_the_default_and_the_untrained_start_are_the_rule_of_em(solver, update):
    inputs = SMALL.frames(2, **DOUBLE).inputs
    classical = solver(4, 0)(*inputs)
    for model in (solver(4, 0, update=update()), solver(4, 0, update=update()).unfold()):
        torch.testing.assert_close(vars(model(*inputs)), vars(classical), rtol=1e-12, atol=0)


@pytest.mark.parametrize("circular", [True, False])
@pytest.mark.parametrize("grid", [None, (4, 6)])
def test_the_neighbour_average_is_a_filter(grid, circular):
    moments, kernel = random_moments(24), np.array([0.3, 0.3, 1, 0.3, 0.3]) / 2.2
    expected = moments.em_var.numpy().reshape(2, *grid or [24])
    for axis in range(1, expected.ndim):
        expected = scipy.ndimage.convolve1d(expected, kernel, axis, mode="wrap" if circular else "nearest")
    np.testing.assert_allclose(NeighbourAverage(0.3, 2, grid, circular)(moments, 0), expected.reshape(2, 24))


def test_the_averaging_solver_is_its_equations():
    A, y, noise_var = (x[0].numpy() for x in SMALL.frames(1, **DOUBLE).inputs)
    prior_var = np.ones(24)
    for _ in range(5):
        covariance = np.linalg.inv(A.conj().T @ A / noise_var + np.diag(1 / prior_var))
        mean = covariance @ A.conj().T @ y / noise_var
        moment = abs(mean) ** 2 + covariance.diagonal().real
        prior_var = (moment + 0.5 * (np.roll(moment, 1) + np.roll(moment, -1))) / 2
    model = SblEm(5, 0, shape=0, rate=0, normalize=False, update=NeighbourAverage(0.5))
    np.testing.assert_allclose(model(A, y, noise_var).mean, mean, atol=1e-10)


@pytest.mark.parametrize(("grid", "axis"), [(None, 2), ((4, 6), 1), ((4, 6), 2)])
def test_the_convolution_follows_a_shift_of_the_grid(grid, axis):
    update = jiggle(SblEm(2, update=ConvolutionalUpdate(4, grid=grid)).unfold()).update

    def shifted(x):
        return x.reshape(2, *grid or (1, 24)).roll(1, axis).flatten(1)

    moments = random_moments(24)
    found = update(moments, 0)
    assert not torch.allclose(found, moments.em_var)
    torch.testing.assert_close(update(Moments(*map(shifted, vars(moments).values())), 0), shifted(found))


@pytest.mark.parametrize(("solver", "joint"), [(SblEm, True), (UampSbl, False)])
def test_a_network_follows_its_inputs_and_is_saved(solver, joint, tmp_path):
    model = jiggle(solver(3, joint=joint, update=ConvolutionalUpdate(4, 2, (4, 6), circular=False)).unfold())
    A, y, _ = SMALL.frames(2).inputs
    y = torch.stack([y, y.flip(1)], 1) if joint else y
    mean = model(A, y).mean
    assert mean.dtype == torch.complex64 and torch.equal(load_model(save_model(model, tmp_path))(A, y).mean, mean)
    torch.testing.assert_close(model(A[1], y[1]).mean, mean[1], rtol=0, atol=1e-4)
    on_meta = model(A.to("meta"), y.to("meta")).mean
    assert on_meta.is_meta and on_meta.shape == mean.shape
    model(A, 0 * y).mean.real.sum().backward()
    assert all(p.grad.isfinite().all() for p in model.update.parameters())


@pytest.mark.parametrize(("shape", "channels"), [(12, "clustered"), ((3, 4), "mixed")])
def test_the_frames_have_the_stated_powers_and_dictionary(shape, channels):
    task = make_task("clustered", array_shape=shape, channels=channels, rows=8, snr_db=10)
    batch = task.frames(200, **DOUBLE)
    (A, y, noise_var), truth = batch.inputs, batch.truth
    clean = (truth.combiner @ truth.channel[..., None])[..., 0]
    assert float(clean.abs().square().mean()) == pytest.approx(1, rel=0.1)
    assert float((y - clean).abs().square().mean()) == pytest.approx(0.1, rel=0.1) and (noise_var == 0.1).all()
    lines = [np.exp(1j * np.pi * np.outer(range(n), np.arange(2 * n) / n - 1)) for n in np.atleast_1d(shape)]
    np.testing.assert_allclose(A, truth.combiner.numpy() @ np.kron(*[*lines, 1][:2]) / 12**0.5, atol=1e-12)


def test_the_rays_have_the_stated_spread():
    rays = make_task("clustered", array_shape=2, rows=1).frames(100, **DOUBLE).truth.rays
    angles = rays.cosines.asin().rad2deg().reshape(100, 3, 20)
    assert float(angles.var(-1).mean().sqrt()) == pytest.approx(2, rel=0.05) and 55 < angles.mean(-1).abs().max() < 62


def test_the_oracle_is_the_posterior_mean_of_the_rays():
    batch = SMALL.frames(1, **DOUBLE)
    truth, y = batch.truth, batch.inputs[1][0].numpy()
    responses = np.exp(1j * np.pi * np.outer(range(12), truth.rays.cosines[0, :, 0]))
    seen, h = truth.combiner[0].numpy() @ responses, truth.channel[0].numpy()
    estimate = responses @ np.linalg.solve(seen.conj().T @ seen + 0.01 * 60 * np.eye(60), seen.conj().T @ y)
    assert float(SMALL.references(batch)["oracle covariance"]["nmse"]) == pytest.approx(np.mean(abs(estimate - h) ** 2))


@pytest.fixture
def own_channels(tmp_path):
    """Forty channels in one plane of the space, at a physical scale."""
    rng = np.random.default_rng(0)
    np.savez(tmp_path / "h.npz", h=1e-7 * (rng.normal(size=(40, 4)).view(complex) @ rng.normal(size=(2, 12))))
    return make_task("clustered", channels=tmp_path / "h.npz", rows=8)


def test_own_channels_are_split_and_give_the_sample_covariance(own_channels):
    splits = [own_channels.frames(40, split=split, **DOUBLE) for split in ("train", "validation", "test")]
    firsts = [set(batch.truth.channel[:, 0].tolist()) for batch in splits]
    assert list(map(len, firsts)) == [24, 8, 8] and len(set.union(*firsts)) == 40
    known, test = splits[0].truth.channel[:24].numpy(), splits[2]
    W, y, h = (x[0].numpy() for x in (test.truth.combiner, test.inputs[1], test.truth.channel))
    cross = known.T @ known.conj() @ W.conj().T / 24
    estimate = cross @ np.linalg.solve(W @ cross + 0.01 * np.eye(8), y)
    scores = own_channels.references(test)["LMMSE, sample covariance"]
    assert float(scores["nmse"][0]) == pytest.approx(np.mean(abs(estimate - h) ** 2))


def test_fine_tuning_moves_the_network_and_not_that_of_its_rival(own_channels, tmp_path):
    options = {"steps": 1, "batch_size": 2, "validation_frames": 2, "tuning_steps": 1}
    checkpoint = read_checkpoint(train(load_model("clustered_sbl"), own_channels, tmp_path / "run", **options))
    name = "update.filters.0"
    assert not torch.equal(checkpoint.weights[name], read_checkpoint("clustered_sbl").weights[name])
    rival, moments = checkpoint.rivals()["classical, tuned"], random_moments(24)
    assert rival.update is None or torch.equal(rival.update(moments, 0), moments.em_var)
    assert checkpoint.make_task().array_shape == (12,)


def test_the_checkpoint_wins_on_problems_built_elsewhere_at_any_scale():
    A, y, noise_var, D, h = numpy_problems(16)
    checkpoint = read_checkpoint("clustered_sbl")

    def nmse_db(mean):
        return decibels((abs(mean.numpy() @ D.T - h) ** 2).sum(1) / (abs(h) ** 2).sum(1))

    model = load_model("clustered_sbl")
    mean = model(A, y, noise_var=noise_var).mean
    assert model.iterations <= 10 and nmse_db(mean) < nmse_db(SblEm(40, 0)(A, y, noise_var).mean) - 2.5
    assert nmse_db(mean) < nmse_db(checkpoint.rivals()["classical, converged"](A, y, noise_var).mean)
    for of_matrix, of_y in ((1e6, 1e-8), (1e-9, 1e5)):
        single = (A * of_matrix).astype(np.complex64), (y * of_y).astype(np.complex64)
        scaled = model(*single, noise_var=noise_var * of_y**2).mean * of_matrix / of_y
        assert scaled.dtype == torch.complex64 and (scaled - mean).norm() < 2e-3 * mean.norm()


class Truncating(VarianceUpdate):
    def forward(self, moments, layer):
        return moments.em_var[..., 1:]


@pytest.mark.parametrize(
    ("attempt", "named"),
    [
        (lambda: SblEm(update="average"), "update must be a module"),
        (lambda: UampSbl(update=Truncating())(*SMALL.frames(1).inputs), "update must return"),
        (lambda: SblEm(update=NeighbourAverage(grid=(5, 5)))(*SMALL.frames(1).inputs), "24 columns"),
        (lambda: NeighbourAverage(-1), "weight"),
        (lambda: ConvolutionalUpdate(grid=8), "grid"),
        (lambda: SMALL.replace(channels="diffuse"), "task.channels"),
        (lambda: SMALL.replace(array_shape=[2, 2, 2]), "task.array_shape"),
        (lambda: SMALL.replace(channels="mixed").replace(clusters=2), "task.clusters has no effect"),
        (lambda: SMALL.replace(array_shape=[3, 4]).check_suits(load_model("clustered_sbl")), r"grid is \[6, 8\]"),
    ],
)
def test_bad_input_is_named(attempt, named):
    with pytest.raises(InputError, match=named):
        attempt()


@pytest.mark.parametrize(
    ("arrays", "named"),
    [({"x": np.ones((9, 4))}, "no array h"), ({"h": np.ones((2, 4))}, "at least 5"), ({"h": np.eye(9, 4)}, "all zero")],
)
def test_a_bad_file_of_channels_is_named(arrays, named, tmp_path):
    np.savez(tmp_path / "h.npz", **arrays)
    with pytest.raises(InputError, match=named):
        make_task("clustered", channels=tmp_path / "h.npz")
