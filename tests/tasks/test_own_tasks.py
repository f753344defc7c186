"""Tasks that extend a shipped one, and tasks that ask a model's design what is sent."""

import dataclasses

import numpy as np
import pytest
import torch
from torch import nn

from unfolded import InputError, SblEm, ScmaMpa, Task, UampSbl, evaluate, load_model, make_receiver, make_task, train
from unfolded.tasks.base import OWN_TASKS
from unfolded.training.checkpoints import read_checkpoint

SMALL = {"slots": 16, "ris_shape": [4, 4], "antennas": 4}
SHIPPED = {
    "sparse": ({"rows": 8, "columns": 16}, lambda: UampSbl(2)),
    "clustered": ({"rows": 4, "array_shape": 8}, lambda: SblEm(2)),
    "scma": ({"blocks": 4}, lambda: ScmaMpa(make_task("scma").codebook, 2)),
    "multi_user": (SMALL, lambda: make_receiver("paper", iterations=1, acquire={"iterations": 2})),
    "fixed_site": (SMALL, lambda: make_receiver("paper", "fixed_site", iterations=1)),
}


@pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")
@pytest.mark.parametrize("kind", SHIPPED)
def test_a_subclass_of_a_shipped_task_trains_evaluates_and_comes_back(kind, tmp_path):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Extended(type(make_task(kind))):
        gain: float
        taps: tuple = (1.0, 0.5j)
        table: np.ndarray = dataclasses.field(default_factory=lambda: np.arange(3.0))

    options, model = SHIPPED[kind][0], SHIPPED[kind][1]()
    task = Extended(gain=2.0).replace(**options)
    path = train(model, task, tmp_path, steps=1, batch_size=1, tuning_steps=0, validation_frames=1)
    rows = evaluate({"mine": model}, task, tmp_path / "test", trials=2, sweep={"gain": [1.0, 3.0]}, workers=1)
    assert {(row.task, row.value) for row in rows} == {(kind, "1.0"), (kind, "3.0")}

    again = read_checkpoint(path).make_task()
    assert type(again) is Extended and again.describe() == task.describe()
    assert again.taps == (1.0, 0.5j) and again.table.dtype == float
    assert type(make_task(kind)) is not Extended

    del OWN_TASKS["Extended"]
    assert load_model(path).unfolding
    with pytest.raises(InputError, match="import it first"):
        read_checkpoint(path).make_task()


class Direction(nn.Module):
    def __init__(self):
        super().__init__()
        self.vector = nn.Parameter(torch.tensor([1.0, 0.1]))

    def forward(self):
        return self.vector / self.vector.norm()


class Link(nn.Module):
    def __init__(self):
        super().__init__()
        self.design = Direction()

    def forward(self, y):
        return y


@dataclasses.dataclass
class Beam(Task):
    """The channel is (0, 1), so the best unit vector to send is that one."""

    noise: float = 0.1

    def draw(self, rng):
        sent = torch.tensor([1.0, 0.0]) if self.design is None else self.design()
        symbol = rng.choice([-1.0, 1.0])
        return (sent[1] * symbol + self.noise * rng.standard_normal(),), symbol

    def loss(self, result, truth):
        return (result - truth).square()

    def score(self, batch, result):
        return {"error": self.loss(result, batch.truth)}


def test_a_task_of_ones_own_sends_what_the_models_design_says(tmp_path):
    model = Link()
    train(model, Beam(), tmp_path, steps=60, network_learning_rate=0.1, vary={"noise": [0.1, 0.2]})
    assert load_model(tmp_path).design()[1] > 0.98

    rows = evaluate({"learned": model, "untrained": Link(), "none": lambda y: y}, Beam(), tmp_path / "test", trials=64)
    error = {row.method: row.estimate for row in rows if row.metric == "error"}
    assert error["learned"] < 0.03 and 0.7 < error["untrained"] < error["none"]


def test_an_option_called_design_stays_an_option():
    @dataclasses.dataclass
    class Named(Beam):
        design: str = "dft"

    assert Named().suited_to(Link()).design == "dft"
