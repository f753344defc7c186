"""No table flatters: the converged rival is there unasked, nothing is timed cold, and equal rivals are listed once."""

import re
from dataclasses import dataclass, replace

import pytest
import torch
from torch import nn

import unfolded
from tests.helpers import results
from unfolded import Fista, SblEm, Scenario, ScmaMpa, UampSbl, make_receiver, make_task
from unfolded.cli import evaluate, train
from unfolded.evaluation import measure
from unfolded.reports.findings import what_training_gave
from unfolded.reports.methods import repeated_rivals
from unfolded.reports.rows import Row, known_metrics
from unfolded.training import recorder
from unfolded.training.checkpoints import BEST_RIVAL, CONVERGED, EQUAL_DEPTH, Checkpoint, read_checkpoint

TASK = make_task("sparse", rows=20, columns=30, frames_per_matrix=4)


@dataclass(frozen=True)
class Descent:
    A: torch.Tensor
    y: torch.Tensor
    mean: torch.Tensor


class Landweber(unfolded.Solver):
    """Its constructor knows of no stopping rule."""

    def __init__(self):
        super().__init__(3)
        self.step_size = unfolded.Schedule(0.2)

    def init(self, problem):
        A, y = problem
        return Descent(A, y, y.new_zeros(len(y), A.shape[-1]))

    def step(self, state, layer):
        residual = state.y - state.mean @ state.A.mT
        return replace(state, mean=state.mean + self.step_size(layer, residual) * residual @ state.A)


class ThreeStepsOnly(Landweber):
    def __init__(self, iterations=10):
        super().__init__()
        assert iterations == 3


class Wrapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.solver = UampSbl(3).unfold()

    def forward(self, A, y):
        return self.solver(A, y)


class LinearUpdate(unfolded.VarianceUpdate):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))


def converged(model, task=None):
    return Checkpoint.of(model, task).rivals().get(CONVERGED)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda: UampSbl(8).unfold(hidden=2), UampSbl),
        (lambda: UampSbl(500, 1e-12, shape=0.1).unfold(layers=2), lambda: UampSbl(500, 1e-12, shape=0.1)),
        (lambda: SblEm(4, update=LinearUpdate()).unfold(), SblEm),
        (lambda: ScmaMpa(Scenario().codebook, 2).unfold(), lambda: ScmaMpa(Scenario().codebook)),
        (
            lambda: make_receiver("paper", iterations=2, acquire={"iterations": 3}, detect={"iterations": 1}).unfold(),
            lambda: make_receiver("paper"),
        ),
        (lambda: make_receiver("paper", locate=nn.Linear(2, 2)).unfold(), make_receiver),
        (lambda: Fista(8, analytic=True, support=0.1).unfold(), Fista),
        (lambda: Fista(8, learned=torch.ones(20, 30)).unfold(), Fista),
        (Wrapped, UampSbl),
    ],
)
def test_the_converged_rival_is_the_models_own_solver_with_its_default_stopping_rule(model, expected):
    assert converged(model(), TASK).describe() == expected().describe()


def test_a_solver_of_the_users_is_run_to_its_fixed_point():
    A, y = TASK.frames(range(4)).inputs[:2]
    torch.testing.assert_close(converged(Landweber().unfold())(A, y).mean, y @ A.pinverse().mT, atol=0.02, rtol=0)


def test_a_checkpoint_opens_even_if_its_class_refuses_another_depth(tmp_path):
    path = unfolded.save_model(ThreeStepsOnly(3).unfold(), tmp_path / "model.pt")
    assert list(read_checkpoint(path).rivals()) == [EQUAL_DEPTH]


@pytest.mark.slow
def test_the_command_line_shows_that_a_short_network_loses_to_its_converged_solver(command):
    brief = ["trainer.steps=2", "trainer.tuning_steps=1", "trainer.validation_frames=1", "output_dir=run"]
    command(train, "task.kind=sparse", "task.rows=20", "task.columns=30", "model={type:UampSbl,iterations:3}", *brief)
    printed = command(evaluate, "checkpoint=run", "trials=16", "finding=true", "workers=1", "output_dir=run")
    nmse = {row["method"]: float(row["estimate"]) for row in results("run") if row["metric"] == "nmse_db"}
    assert nmse[CONVERGED] < -30 < nmse[EQUAL_DEPTH] and "is ahead at" in " ".join(
        printed.split("report.html")[1].split()
    )
    # One frame cannot show that any setting beats the default, so the tuned rivals are the untuned ones.
    assert nmse[BEST_RIVAL] == nmse[CONVERGED]
    listed = set(re.findall(r"^(classical, [a-z ]+?)  ", printed, re.MULTILINE))
    assert {EQUAL_DEPTH, CONVERGED} <= listed and not {BEST_RIVAL, "classical, tuned"} & listed


def test_rivals_can_be_chosen(command):
    unfolded.save_model(UampSbl(2).unfold(), "model.pt", TASK)
    command(evaluate, "checkpoint=model.pt", "rivals=[untrained]", "trials=2", "output_dir=out")
    assert {row["method"] for row in results("out")} == {"unfolded", "untrained", "oracle support"}
    with pytest.raises(SystemExit, match="Did you mean 'untrained'"):
        command(evaluate, "checkpoint=model.pt", "rivals=[untrainde]", "output_dir=other")
    with pytest.raises(SystemExit, match="without a checkpoint"):
        command(evaluate, "experiment=uamp_sbl", "finding=true", "output_dir=other")


def test_no_method_is_charged_for_its_first_call(tmp_path, monkeypatch):
    clock, sizes = [0.0], []

    def slow_to_start(A, y):
        clock[0] += 4 if sizes else 1000
        sizes.append(len(y))
        return {"mean": y @ A}

    monkeypatch.setattr(measure._Trial, "_clock", lambda self: clock[0])
    rows = unfolded.evaluate({"mine": slow_to_start}, TASK, tmp_path, trials=8, batch_size=4)
    assert [(row.estimate, row.high) for row in rows if row.metric == "seconds"] == [(1, 1)] and sizes == [4, 4, 4]


def row(method, estimate, gap=(), metric="median_error_m", **more):
    paired = dict(zip(("difference_low", "difference_high"), gap, strict=False))
    place = {"experiment": "e", "task": "multi_user", "axis": "", "value": "", "trials": 20} | more
    return Row(method=method, metric=metric, estimate=estimate, **paired, **place)


def test_only_rivals_that_agree_in_every_score_at_every_point_are_merged():
    labels = ["unfolded", "untrained", CONVERGED, BEST_RIVAL, "mine"]
    rows = [row(label, 0.5) for label in labels] + [row(x, n, metric="seconds") for n, x in enumerate(labels)]
    assert repeated_rivals(rows) == {CONVERGED: "untrained", BEST_RIVAL: "untrained"}
    rows += [row(label, 1 + (label == BEST_RIVAL) / 100, axis="slots", value="4") for label in labels]
    assert repeated_rivals(rows) == {CONVERGED: "untrained"}


@pytest.mark.parametrize(
    ("estimate", "gap", "verdict"),
    [
        (0.04, (-0.02, 0.01), "ties with it at 4 cm"),
        (0.02, (-0.04, -0.01), "is ahead at 2 cm"),
        (2, (1, 3), "is behind at 2 m"),
    ],
)
def test_the_finding_follows_the_paired_intervals(estimate, gap, verdict):
    rows = [row("unfolded", 0.05), row("untrained", 7, (3, 9)), row(CONVERGED, 5, (2, 8)), row("paper", 4, (1, 6))]
    rows += [row(BEST_RIVAL, estimate, gap)]
    rows += [row(each.method, 3 if each.method == BEST_RIVAL else 1, metric="seconds") for each in rows]
    found = what_training_gave(rows, known_metrics("multi_user")[0])
    assert "from 7 m to 5 cm. " in found and f"{BEST_RIVAL}\u201d, {verdict}, and takes 3.0 times" in found
    assert found.endswith("\u201cpaper\u201d has 4 m.")


def test_rivals_are_tuned_where_they_are_asked_to_be(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(recorder, "with_converged_rivals", lambda found, *others: seen.extend(others[2]) or found)
    options = {"steps": 1, "tuning_steps": 1, "validation_frames": 2}
    unfolded.train(UampSbl(2), TASK, tmp_path / "a", rival_at={"rows": 7}, **options)
    assert {batch.inputs[1].shape[-1] for batch in seen} == {7}
    with pytest.raises(unfolded.InputError, match="Did you mean 'rows'"):
        unfolded.train(UampSbl(2), TASK, tmp_path / "b", rival_at={"rowz": 7}, **options)
    assert not (tmp_path / "b").exists()


@torch.no_grad()
def test_the_shipped_receiver_finds_users_in_a_block_too_short_for_its_untrained_form():
    checkpoint = read_checkpoint("multi_user")
    batch = checkpoint.make_task().replace(slots=96).frames(range(4), seed=7)
    trained, untrained = (
        (model(*batch.inputs).positions - batch.truth.positions).norm(dim=-1).median()
        for model in (checkpoint.learned(), checkpoint.untrained())
    )
    assert trained < 0.1 < 1 < untrained


@pytest.mark.slow
def test_the_tour_shows_six_methods_and_ends_with_its_finding(command):
    small = ["experiment=tour", "scenario.ris_shape=[3,3]", "scenario.slots=24", "output_dir=tour"]
    printed = command(evaluate, *small, "checkpoint=multi_user", "trials=2", "workers=1")
    shown = {"unfolded", "untrained", BEST_RIVAL, "paper", "refined", "Cramér-Rao bound"}
    assert {row["method"] for row in results("tour")} == shown
    assert printed.split("\n\n")[-1].startswith("Over 2 frames, training takes the median position error from")
