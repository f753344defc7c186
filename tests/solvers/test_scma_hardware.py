"""The imperfect front end of the scma task, and the likelihoods that answer it."""

import numpy as np
import pytest
import torch

from unfolded import (
    ClippedLikelihood,
    InputError,
    LearnedLikelihood,
    Likelihood,
    Schedule,
    ScmaMl,
    ScmaMpa,
    evaluate,
    load_codebook,
    load_model,
    make_task,
    train,
)
from unfolded.cli import evaluate as evaluate_command
from unfolded.evaluation.plan import task_key
from unfolded.system.draws import Draws

DOUBLE = torch.complex128


def inputs(**options):
    return make_task("scma", **{"blocks": 4000} | options).frames([0], dtype=DOUBLE).inputs


def test_perfect_hardware_has_the_frames_and_the_identity_of_the_first_release():
    task = make_task("scma", blocks=2)
    assert task_key(task) == "676800bac610"
    assert task.frames([3], dtype=DOUBLE).inputs[0][0, 1, 2, 0].item() == pytest.approx(
        (0.5912232949680645 + 1.217245335725184j), abs=1e-14
    )
    assert task.references(task.frames([0])) == {}


def test_the_amplifier_is_rapps():
    clean, found = inputs(snr_db=np.inf)[0].numpy(), inputs(snr_db=np.inf, saturation=3)[0]
    np.testing.assert_allclose(found, clean / (1 + (np.abs(clean) / np.sqrt(3)) ** 4) ** 0.25, atol=1e-12)


def test_the_adc_gives_the_nearest_of_its_levels():
    clean, found = (torch.view_as_real(inputs(**options)[0]).numpy() for options in ({}, {"adc_bits": 3}))
    levels = np.linspace(-2.3, 2.3, 17)[1::2]
    np.testing.assert_allclose(found, levels[np.abs(clean[..., None] - levels).argmin(-1)], atol=1e-12)


def test_impulses_have_their_rate_and_height():
    (clean, _, noise_var), found = inputs(), inputs(impulse_rate=0.1, impulse_db=30)[0]
    impulses = (found - clean)[(found - clean).abs() > 1e-12]
    assert len(impulses) / clean.numel() == pytest.approx(0.1, abs=0.01)
    assert impulses.abs().square().mean() / noise_var == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize("fading", ["rayleigh", "none"])
def test_an_error_in_h_is_its_share_of_the_power(fading):
    task = make_task("scma", blocks=4000, snr_db=np.inf, fading=fading, channel_error_db=-10)
    batch = task.frames([0])
    (y, h, _), words = batch.inputs, 2 * batch.truth.bits[..., 0] + batch.truth.bits[..., 1]
    explained = (h * torch.tensor(task.codebook)[range(6), words][..., None]).sum(2)
    assert y.abs().square().mean() == pytest.approx(1.5, rel=0.04)
    assert (y - explained).abs().square().mean() == pytest.approx(0.15, rel=0.04)


def test_the_oracles_likelihood_is_how_often_each_output_occurs():
    front_end = make_task("scma", saturation=2, adc_bits=2, adc_range=1, impulse_rate=0.2, impulse_db=10).front_end
    mean = torch.tensor(0.9 - 0.4j, dtype=DOUBLE)
    y = front_end.receive(mean, 0.1**0.5 * front_end.noise(Draws(0, "test", 1), (100_000,)))
    outputs, counts = np.unique(y.numpy(), return_counts=True)
    found = front_end(torch.from_numpy(outputs), mean, torch.tensor(1.0), torch.tensor(0.1, dtype=torch.float64)).exp()
    assert len(outputs) == 16 and found.sum() == pytest.approx(1)
    np.testing.assert_allclose(found, counts / 100_000, atol=0.005)


@pytest.mark.parametrize(
    "options",
    [
        {"saturation": 2, "diversity": 2, "snr_db": 10},
        {"impulse_rate": 0.1, "channel_error_db": -15},
        {"adc_bits": 3, "impulse_rate": 0.05, "saturation": 4, "snr_db": 25},
    ],
    ids=str,
)
def test_the_true_likelihood_gives_posteriors_that_are_as_sure_as_they_are_right(options):
    task = make_task("scma", blocks=1500, codebook={"graph": [[0, 1], [0], [1]]}, **options)
    batch = task.frames([0])

    def excess(likelihood):
        found = ScmaMl(task.codebook, likelihood)(*batch.inputs)
        return (found.bits != batch.truth.bits).double().mean() / (-found.llr.abs()).sigmoid().mean()

    assert 0.8 < excess(task.front_end) < 1.2 and excess(None) > 1.4


def test_the_oracle_is_drawn_only_where_it_is_exact(tmp_path):
    task = make_task("scma", blocks=64, snr_db=20, saturation=3)
    rows = evaluate({"MPA": ScmaMpa(task.codebook)}, task, tmp_path, trials=4, sweep={"channel_error_db": [None, -20]})
    ber = {(row.method, row.value): row.estimate for row in rows if row.metric == "ber"}
    assert len(ber) == 3 and ber["oracle likelihood", "None"] < ber["MPA", "None"] / 5


@pytest.mark.parametrize("likelihood", [Likelihood(), LearnedLikelihood(), ClippedLikelihood(clip=1e9)], ids=type)
def test_each_likelihood_starts_as_the_gaussian(likelihood):
    y, h, _ = inputs(blocks=300, diversity=2)
    arguments = 1e-6 * y, 1e-6 * h, 1e-12 * torch.linspace(0.1, 1, 300)
    found = ScmaMpa(load_codebook(), 2, likelihood=likelihood).unfold()(*arguments).llr
    torch.testing.assert_close(found, ScmaMpa(load_codebook(), 2)(*arguments).llr)


class Compressed(Likelihood):
    def __init__(self):
        super().__init__()
        self.gain = Schedule(1.0)

    def forward(self, y, mean, energy, noise_var):
        return super().forward(y, self.gain(0, y) * mean, energy, noise_var)


def attenuate(y):
    return 0.7 * y


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")
def test_a_users_likelihood_learns_a_users_distortion(tmp_path, command):
    task = make_task("scma", blocks=32, snr_db=10, distortion=attenuate)
    model = ScmaMpa(task.codebook, 2, likelihood=Compressed())
    options = {"steps": 25, "batch_size": 1, "learning_rate": 0.03, "validation_frames": 2, "tuning_steps": 0}
    (gain,) = load_model(train(model, task, tmp_path / "run", **options)).likelihood.gain.values()
    assert 0.6 < gain < 0.8
    named = ["imports=[tests.solvers.test_scma_hardware]", "task.distortion=tests.solvers.test_scma_hardware.attenuate"]
    assert "other frames" not in command(evaluate_command, "checkpoint=run", *named, "trials=2", with_notes=True)


@pytest.mark.parametrize(
    "options",
    [
        {"saturation": 0},
        {"adc_bits": 2.5},
        {"adc_range": -1},
        {"impulse_rate": 3},
        {"impulse_db": "high"},
        {"channel_error_db": 3},
        {"distortion": "clip"},
        {"distortion": lambda y: y[0]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_bad_hardware_is_named(options):
    with pytest.raises(InputError, match=f"task.{next(iter(options))}"):
        inputs(blocks=2, **options)


def test_a_bad_likelihood_is_named():
    class Summed(Likelihood):
        def forward(self, y, mean, energy, noise_var):
            return mean.real.sum(2)

    with pytest.raises(InputError, match="likelihood must be a module"):
        ScmaMpa(load_codebook(), likelihood="learned")
    with pytest.raises(InputError, match="like mean"):
        ScmaMpa(load_codebook(), likelihood=Summed())(*inputs(blocks=2))
