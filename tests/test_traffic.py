"""What a GPU needs: no waiting inside the layers, work on the right device, and batches that follow the budget."""

import shutil

import pytest
import torch

from tests.conftest import ROOT
from tests.helpers import CASES, SMALL, headline, outputs
from tests.traffic import Traffic
from unfolded import ScmaMpa, load_model, make_receiver, make_task
from unfolded.receivers import GaussNewtonRefine
from unfolded.solvers.loop import Solver
from unfolded.support.runtime import on_device
from unfolded.support.tensors import changed
from unfolded.training.objective import Objective
from unfolded.training.settings import TrainerSettings


def waits(traffic):
    """Reads of a value, but for the eigendecompositions, whose error check is torch's own."""
    return {place: count for place, count in traffic.reads.items() if not place.startswith("eigen")}


def started(model, batch):
    """The first call sends the constants, which then stay."""
    model(*batch.inputs)
    return model.init(model.pose(*batch.inputs))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_network_neither_uploads_nor_waits_inside_its_layers(case):
    make, task = CASES[case]
    model = make(2).unfold(hidden=2)
    state = started(model, task.frames(range(2)))
    with Traffic() as traffic:
        tensors = changed(model.finish(state).state)
        sum(x.abs().sum() for x in tensors if x.requires_grad).backward()
    assert traffic.operations > 100 and not traffic.uploads and not waits(traffic)


@pytest.mark.parametrize("case", [case for case in CASES if "real_site" not in case and "disturbed" not in case])
@torch.no_grad()
def test_a_classical_solver_waits_at_most_twice_a_round(case):
    make, task = CASES[case]
    model = make(6)
    rounds = model.iterate(started(model, task.frames(range(3))))
    # The paper's first round holds all the rounds of its own inner solver.
    next(rounds)
    with Traffic() as traffic:
        count = sum(1 for _ in rounds)
    assert count > 0 and not traffic.uploads and sum(waits(traffic).values()) <= 2 * count


def test_a_training_step_waits_only_before_its_first_layer():
    model = load_model(ROOT / "tests/stored/1/multi_user_short.pt").train()
    task = make_task("multi_user", slots=6, **SMALL)
    batch, loss = task.frames(range(2)), Objective(task, TrainerSettings(layer_decay=1, detach_every=2))
    loss(model, batch, 0)
    with Traffic() as traffic:
        loss(model, batch, 0).backward()
    assert not traffic.uploads and sum(waits(traffic).values()) <= 5


@pytest.mark.parametrize(
    ("kind", "options"),
    [("multi_user", {"channel": "estimated", "site_slots": 4}), ("multi_user", {"clip_level": 2}), ("fixed_site", {})],
    ids=str,
)
def test_frames_are_computed_on_the_device(kind, options, monkeypatch):
    class Products(Traffic):
        def __torch_dispatch__(self, function, types, arguments=(), named=None):
            if function is torch.ops.aten.bmm.default:
                devices.add(arguments[0].device.type)
            return function(*arguments, **named or {})

    monkeypatch.setattr(Solver, "finish", lambda self, state: next(iter(self.iterate(state))))
    devices = set()
    task = make_task(kind, slots=4, direct_path_db=0, frequency_offset=0.1, **SMALL, **options)
    with Products():
        batch = task.frames([0], device="meta")
    assert devices == {"meta"} and all(x.is_meta for x in changed(batch.inputs[0]) + changed(batch.truth))


def test_a_model_is_copied_to_the_device_and_the_callers_stays():
    model = load_model("uamp_sbl")
    assert all(p.is_meta for p in on_device(model, torch.device("meta")).parameters())
    assert not any(p.is_meta for p in model.parameters()) and on_device(model, torch.device("cpu")) is model


def test_the_batch_follows_the_budget_and_a_users_stage_counts():
    class Greedy(GaussNewtonRefine):
        def memory_need(self, sizes):
            return 2**20 * sizes.slots

    task, refined = make_task("multi_user"), [make_receiver()]
    assert task.batch_size(64, refined) >= 63 * task.batch_size(1, refined) > 16 * 63
    assert task.batch_size(1, [make_receiver(refine=Greedy())]) == 3


@pytest.mark.slow
@pytest.mark.parametrize("case", ["sbl_em", "uamp_sbl_complex", "scma_mpa"])
@pytest.mark.filterwarnings("ignore")
@torch.no_grad()
def test_the_solvers_compile(case):
    from torch._inductor import config

    make, task = CASES[case]
    # Inductor, which is slow to start, is asked where it once gave a wrong answer: SblEm learning the noise.
    backend = "inductor" if case == "sbl_em" and shutil.which("g++") else "aot_eager"
    model, inputs = make(2), task.replace(**{"noise_known": False} if case == "sbl_em" else {}).frames(range(2)).inputs
    # This spares a trial compilation for each instruction set.
    with config.patch({"cpp.vec_isa_ok": True}):
        torch.testing.assert_close(headline(torch.compile(model, backend=backend)(*inputs)), headline(model(*inputs)))


@pytest.mark.parametrize("door", ["solve", "finish", "iterate", "trace"])
@torch.no_grad()
def test_every_door_to_the_mpa_takes_the_fast_path_and_each_layer_is_right(door):
    task = make_task("scma", snr_db=4, blocks=300)
    inputs, model = task.frames([0]).inputs, ScmaMpa(task.codebook, 6)
    doors = {
        "solve": lambda: [model.result(model.solve(model.pose(*inputs)))],
        "finish": lambda: [model.result(model.finish(model.init(model.pose(*inputs))))],
        "iterate": lambda: [model.result(outcome) for outcome in model.iterate(model.init(model.pose(*inputs)))],
        "trace": lambda: list(model.trace(*inputs)),
    }
    found, exact = doors[door](), list(model.trace(*task.frames([0], dtype=torch.complex128).inputs))
    assert torch.equal(found[-1].llr, model(*inputs).llr)
    for ours, theirs in zip(found[::-1], exact[::-1], strict=False):
        torch.testing.assert_close(ours.llr.clamp(-30, 30), theirs.llr.clamp(-30, 30).float(), rtol=0, atol=0.01)
        assert torch.equal(outputs(ours)["iterations"], theirs.iterations)
