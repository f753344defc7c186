"""Models that go on past their learned layers, constants as options, and the rival that is tuned and converged."""

import pytest
import torch

from tests.helpers import CASES, headline, jiggle
from unfolded import InputError, Schedule, Status, UampSbl, make_receiver, make_task, train
from unfolded.solvers.component import build
from unfolded.training.checkpoints import BEST_RIVAL, converging, read_checkpoint

TASK = make_task("sparse", rows=30, columns=60, snr_db=30, frames_per_matrix=8)
DOUBLE = {"dtype": torch.complex128}


@pytest.mark.parametrize("then", ["repeat", "classical"])
@pytest.mark.parametrize(
    "case", ["sbl_em", "uamp_sbl_joint", "scma_mpa", "paper_links", "refined_short", "paper_fixed_site"]
)
@torch.no_grad()
def test_untrained_it_is_the_classical_solver_with_its_stopping_rule(case, then):
    make, task = CASES[case]
    inputs = task.frames(range(3), **DOUBLE).inputs
    torch.testing.assert_close(
        headline(make(12).unfold(hidden=2, layers=1, then=then)(*inputs)), headline(make(12)(*inputs))
    )


@torch.no_grad()
def test_classical_steps_forget_the_learned_layers_and_end_at_the_classical_solution():
    inputs, model = TASK.frames(range(4), **DOUBLE).inputs, UampSbl(2000, 1e-16)
    found = jiggle(build(model.describe()).unfold(hidden=2, layers=3, then="classical"), 0.02)(*inputs)
    torch.testing.assert_close(found.mean, model(*inputs).mean, atol=0.02, rtol=0)
    assert len(found.iterations.unique()) > 1 and (found.status == Status.CONVERGED).all()


@torch.no_grad()
def test_a_frame_that_the_learned_layers_ruin_gets_the_classical_result():
    inputs, model = TASK.frames(range(4), **DOUBLE).inputs, UampSbl(150, 1e-6).unfold(layers=2)
    model.step_size.offset[-1] = 2.0
    torch.testing.assert_close(model(*inputs).mean, UampSbl(150, 1e-6)(*inputs).mean)


@torch.no_grad()
def test_a_path_that_the_learned_layers_lose_is_found_by_the_second_attempt():
    task = make_task("fixed_site")
    batch = task.frames([33], split="validation")
    assert task.score(batch, read_checkpoint("fixed_site").learned()(*batch.inputs))["nmse"] < 1e-6


@torch.no_grad()
def test_restarts_touch_only_unsettled_frames_and_do_not_depend_on_the_batch():
    A, y = TASK.frames(range(8), **DOUBLE).inputs
    cap = int(UampSbl(300, 1e-4)(A, y).iterations.median())
    once, again = (converging(UampSbl(cap, 1e-4).describe(), None, restarts) for restarts in (0, 3))
    first, best = once(A, y), again(A, y)
    is_settled = first.status == Status.CONVERGED
    assert torch.equal(best.iterations > first.iterations, ~is_settled)
    assert torch.equal(best.mean[is_settled], first.mean[is_settled])
    assert (best.status == Status.CONVERGED).sum() > is_settled.sum()
    torch.testing.assert_close(again(A.expand(8, -1, -1)[~is_settled], y[~is_settled]).mean, best.mean[~is_settled])


@pytest.mark.parametrize("preset", ["paper", "refined"])
@pytest.mark.parametrize("kind", ["multi_user", "fixed_site"])
def test_every_constant_of_a_round_is_an_option(preset, kind):
    schedules = [name for name, part in make_receiver(preset, kind).named_modules() if isinstance(part, Schedule)]
    for name in (name for name in schedules if not name.startswith("reflections")):
        # A step's size is the option c, and its limit has a name of its own too.
        path = name.replace("step.size", "step.c").split(".")
        options = {path[-1]: 0.123}
        for part in reversed(path[:-1]):
            options = {part: options}
        changed = build(make_receiver(preset, kind, **options).describe()).get_submodule(name)
        assert changed.value in (0.123, 1.123, 1 / 0.123), name


def test_an_unknown_constant_is_named():
    with pytest.raises(InputError, match="Did you mean 'shape_scale'"):
        UampSbl(shape_scal=1.0)


def test_the_best_rival_has_the_best_option_and_a_looser_stopping_rule(tmp_path):
    options = {"steps": 1, "tuning_steps": 1, "rival": {"shape_scale": [0.1, 0.75, 1.5]}}
    rivals = read_checkpoint(train(UampSbl(3), TASK, tmp_path, baseline=UampSbl(150, 1e-12), **options)).rivals()
    best, batch = rivals[BEST_RIVAL], TASK.frames(range(32))
    ours, default = best(*batch.inputs), rivals["classical, converged"](*batch.inputs)
    assert best.shape_scale.value == 0.75 and ours.iterations.sum() < default.iterations.sum()
    assert TASK.loss(ours, batch.truth).mean() < TASK.loss(default, batch.truth).mean()
