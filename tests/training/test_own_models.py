"""A user's own callables, modules, stages, losses and tasks, through `evaluate`, `train` and checkpoints."""

import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import lightning
import numpy as np
import pytest
import torch
from torch import nn

import unfolded
from tests.helpers import SMALL, results
from tests.processes import finished, forked
from unfolded import InputError, UampSbl, evaluate, load_model, make_receiver, make_task, save_model, train
from unfolded.cli import evaluate as evaluate_command
from unfolded.cli import train as train_command
from unfolded.receivers import GaussNewtonRefine, PosteriorSearch, WeightedLocate
from unfolded.support.errors import Notice

SPARSE = make_task("sparse", matrix=np.random.default_rng(0).standard_normal((8, 12)), density=0.2)
USERS = make_task("multi_user", slots=12, snr_db=20, **SMALL)
BRIEF = {"steps": 3, "batch_size": 2, "validation_frames": 2, "tuning_steps": 0}


def found(rows, method):
    return {row.metric: row.estimate for row in rows if row.method == method}


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: {"mean": x}, lambda x: SimpleNamespace(mean=x.tolist())])
def test_numpy_code_is_scored_as_by_hand(wrap, tmp_path):
    def least_squares(A, y):
        return wrap(y.numpy() @ np.linalg.pinv(A.numpy()).T)

    batch = SPARSE.frames(range(5))
    error = (batch.inputs[1] @ batch.inputs[0].pinverse().T - batch.truth.x).norm(dim=1) / batch.truth.x.norm(dim=1)
    rows = evaluate({"mine": least_squares}, SPARSE, tmp_path, trials=5, by_layer=True)
    assert found(rows, "mine")["nmse_db"] == pytest.approx(10 * float(error.square().mean().log10()), abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "fields", "scored", "unscored"),
    [
        ("multi_user", ["positions"], ["rmse_m", "lost"], ["ber", "coverage", "angle_rmse", "reliable"]),
        ("multi_user", ["llr"], ["ber", "throughput"], ["rmse_m"]),
        ("multi_user", ["angles", "user_ris_channel"], ["angle_rmse", "spectral_efficiency"], ["ber", "lost"]),
        ("multi_user", ["positions", "position_covariance", "reliable"], ["coverage", "lost_if_reliable"], ["ber"]),
        ("fixed_site", ["ris_bs_channel"], ["nmse_db", "spectral_efficiency"], ["ber", "angle_nmse_db"]),
        ("fixed_site", ["bits"], ["ber"], ["nmse_db"]),
    ],
)
def test_only_the_returned_fields_are_scored(kind, fields, scored, unscored, tmp_path):
    receiver = make_receiver("refined", kind)
    methods = {"part": lambda seen: {name: getattr(receiver(seen), name).numpy() for name in fields}, "all": receiver}
    rows = evaluate(methods, make_task(kind, slots=48, **SMALL), tmp_path, trials=2)
    part, whole = found(rows, "part"), found(rows, "all")
    assert [part[name] for name in scored] == pytest.approx([whole[name] for name in scored], rel=1e-4)
    assert not set(unscored) & set(part) and set(unscored) <= set(whole)


def test_a_failed_frame_counts_and_no_method_spoils_the_next_ones_frames(tmp_path):
    def vandal(A, y):
        y.zero_()
        return torch.full((len(y), 12), torch.nan)

    rows = evaluate({"vandal": vandal, "uamp": UampSbl(5)}, SPARSE, tmp_path / "a", trials=4)
    assert (found(rows, "vandal")["nmse_db"], found(rows, "vandal")["failed"]) == (pytest.approx(0, abs=1e-6), 1)
    alone = evaluate({"uamp": UampSbl(5)}, SPARSE, tmp_path / "b", trials=4)
    assert found(rows, "uamp")["nmse_db"] == found(alone, "uamp")["nmse_db"]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda A, y: None, "some of: mean"),
        (lambda A, y: {"estimate": y}, "keys"),
        (lambda A, y: y, r"shape \[2, 12\]"),
        (UampSbl, "instance"),
    ],
)
def test_a_wrong_result_is_explained(method, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evaluate({"mine": method}, SPARSE, tmp_path, trials=2)


class Plain(nn.Module):
    """Holds one of everything, and none under its argument's name."""

    def __init__(self, width, gain):
        super().__init__()
        self.first = nn.Sequential(nn.Linear(8, width), nn.BatchNorm1d(width), nn.Dropout(0.2))
        self.recurrent, self.attention = nn.GRU(width, 12), nn.TransformerEncoderLayer(12, 2, 4)
        self.turn = nn.Parameter(torch.tensor(0.6 + 0.8j))
        self.register_buffer("phase", torch.tensor(0.6 + 0.8j))
        self.register_buffer("unsaved", torch.tensor([gain]), persistent=False)
        self.settings = {"scale": (gain / 2, np.arange(3.0)), "scenario": unfolded.Scenario(slots=7)}
        self.inner = UampSbl(2).unfold()

    def forward(self, A, y):
        hidden = self.attention(self.recurrent(self.first(y)[None])[0])[0]
        scale = self.settings["scale"][0] * self.settings["scenario"].slots * self.unsaved
        return {"mean": scale * (self.turn * self.phase).imag * hidden + self.inner(A, y).mean}


class WithoutArguments(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.squash = nn.Linear(8, 12), lambda x: x.tanh()

    def forward(self, A, y):
        return self.squash(self.layer(y))


class WithAnyArguments(unfolded.Stage):
    def __init__(self, matrix, *sizes, **options):
        super().__init__()
        self.layer, self.matrix, self.scale = nn.Linear(*sizes), matrix.float(), 2 * options["scale"]

    def forward(self, A, y):
        return self.scale * self.layer(y) + y @ self.matrix


MODULES = {
    "plain": lambda: Plain(6, 0.3),
    "no arguments": WithoutArguments,
    "any arguments": lambda: WithAnyArguments(torch.ones(8, 12), 8, 12, scale=np.float32(0.5)),
    "compiled": lambda: torch.compile(WithoutArguments(), backend="eager"),
    "compiled solver": lambda: torch.compile(UampSbl(2), backend="eager"),
}


def mean_of(result):
    return result if torch.is_tensor(result) else result["mean"] if isinstance(result, dict) else result.mean


@pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")
@pytest.mark.parametrize("name", MODULES)
def test_any_module_trains_and_loads(name, tmp_path):
    model, inputs = MODULES[name](), SPARSE.frames(range(3)).inputs
    before, state = mean_of(model.eval()(*inputs)), torch.get_rng_state()
    path = train(model, SPARSE, tmp_path, **BRIEF | {"learning_rate": np.float32(0.02), "steps": np.int64(3)})
    after = mean_of(load_model(path)(*inputs))
    assert torch.equal(torch.get_rng_state(), state) and not after.requires_grad and not torch.equal(after, before)
    torch.testing.assert_close(after, mean_of(model(*inputs)))


@pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")
def test_complex_weights_stay_complex_and_dropout_resumes_exactly(tmp_path):
    def run(folder, steps, **options):
        torch.manual_seed(0)
        return load_model(train(Plain(6, 0.3), SPARSE, tmp_path / folder, **BRIEF | {"steps": steps}, **options))

    run("broken", 2)
    whole, resumed = run("whole", 4), run("broken", 4, resume=True)
    assert whole.phase == 0.6 + 0.8j and 0 < abs(whole.turn - (0.6 + 0.8j)) < 0.05
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_loss_of_ones_own_is_what_is_lowered(tmp_path):
    model = WithoutArguments()
    loss = lambda result, truth: (result - 0.5).square().mean(1)  # noqa: E731
    train(model, SPARSE, tmp_path, loss=loss, network_learning_rate=0.05, **BRIEF | {"steps": 60, "batch_size": 32})
    assert abs(model(*SPARSE.frames(range(50)).inputs).mean() - 0.5) < 0.1


class Faulty(nn.Module):
    def __init__(self, fault):
        super().__init__()
        self.used, self.unused, self.rounded, self.fault = nn.Linear(8, 12), nn.Linear(1, 1), nn.Linear(8, 12), fault

    def forward(self, A, y):
        x = self.used(y) + self.rounded(y).round()
        return x.detach() if self.fault == "detached" else x


def test_parameters_without_a_gradient_are_named(tmp_path):
    with pytest.warns(Notice) as caught:
        train(Faulty(None), SPARSE, tmp_path, **BRIEF)
    early, late = (str(each.message) for each in caught if each.category is Notice)
    assert "unused.weight, unused.bias" in early and "rounded.weight" in late and " used" not in early + late


class Forgetful(unfolded.Stage):
    def __init__(self):
        super().__init__()
        self.layer, self.unsaved = nn.Linear(8, 12), torch.randn(12)

    def forward(self, A, y):
        return self.layer(y) * self.unsaved


@pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")
@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: Faulty("detached"), {}, "No gradient reaches used.weight"),
        (lambda: Faulty(lambda: 0), {}, "Faulty.fault is a function"),
        (Forgetful, {}, "buffers"),
        (WithoutArguments, {"loss": lambda result, truth: 0.0}, "real tensor"),
        (nn.Identity, {}, "nothing to learn"),
        (lambda: print, {}, "torch module"),
    ],
)
def test_what_cannot_learn_or_be_saved_is_refused_before_the_first_step(make, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(make(), SPARSE, tmp_path, **BRIEF, **options)
    assert not list(tmp_path.iterdir())


class Nudge(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift = nn.Parameter(torch.full((2,), 1e-4))

    def forward(self, state, layer):
        return state.with_paths(state.angles + self.shift, state.gains)


class Sharpen(unfolded.Stage):
    def __init__(self):
        super().__init__()
        self.power = unfolded.Schedule(1.0)

    def start(self, state):
        return state.keeping(self, torch.zeros_like(state.log_posterior))

    def forward(self, state, layer):
        beliefs = self.power(layer, state.angles) * state.log_posterior + 0.01 * state.kept_by(self)
        return state.with_beliefs(beliefs).keeping(self, state.log_posterior)


class Shifted(nn.Module):
    def __init__(self):
        super().__init__()
        self.locate, self.shift = WeightedLocate(), nn.Parameter(torch.ones(3))

    def forward(self, angles, covariance, ris):
        return self.locate(angles, covariance, ris)[0] + self.shift


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::unfolded.support.errors.Notice")
@pytest.mark.parametrize(
    ("stages", "weight"),
    [
        (lambda: {"refine": [GaussNewtonRefine(), Nudge()]}, "refine.1.shift"),
        (lambda: {"acquire": [PosteriorSearch(), Nudge()]}, "acquire.1.shift"),
        (lambda: {"detect": [unfolded.receivers.SoftMpa(), Sharpen()]}, "detect.1.power.offset"),
        (lambda: {"locate": Shifted()}, "locate.shift"),
    ],
)
def test_a_stage_of_ones_own_learns_and_loads(stages, weight, tmp_path):
    model = make_receiver(iterations=2, track=None, reflections=None, **stages()).unfold()
    before, (seen,) = model.state_dict()[weight].clone(), USERS.frames(range(2)).inputs
    loaded = load_model(train(model, USERS, tmp_path, **BRIEF))
    assert not torch.equal(loaded.state_dict()[weight], before)
    torch.testing.assert_close(loaded(seen).positions, model(seen).positions)


def test_a_search_of_ones_own_is_refined_to_the_bound():
    class Told(unfolded.Stage):
        def forward(self, state, layer):
            return state if layer else state.with_paths(truth.user_paths.angles[..., 0, :] + 0.02, state.gains)

    seen, truth = unfolded.simulate_multi_user(unfolded.Scenario(slots=128, **SMALL), 20, 2)
    error = (make_receiver(acquire=Told())(seen).positions - truth.positions).norm(dim=-1)
    assert (error < 4 * unfolded.multi_user_bound(seen, truth).position_error).all()


def test_a_stage_that_returns_no_state_is_named():
    class Lazy(unfolded.Stage):
        def forward(self, state, layer):
            return state.angles

    with pytest.raises(InputError, match=r"Lazy\.forward must return a state"):
        make_receiver(refine=Lazy())(*USERS.frames([0]).inputs)


def test_save_model_keeps_a_classical_solver_and_overwrites_nothing(tmp_path):
    path = save_model(UampSbl(7, 1e-3, shape_scale=1.0), tmp_path / "mine.pt")
    assert load_model(path).describe() == UampSbl(7, 1e-3, shape_scale=1.0).describe()
    with pytest.raises(InputError, match="overwrite"):
        save_model(UampSbl(), path)


def test_a_checkpoint_makes_no_class_that_is_not_a_plain_module(tmp_path):
    content = torch.load(save_model(WithoutArguments(), tmp_path / "mine.pt"), weights_only=True)
    for name in ("GraphModule", "Popen", "DistributedDataParallel"):
        torch.save(content | {"model": content["model"] | {"type": name}}, tmp_path / "other.pt")
        with pytest.raises(InputError, match="imports="):
            load_model(tmp_path / "other.pt")


@pytest.mark.parametrize(
    "wake", [lambda m: m.parameters(), lambda m: m.damping.parameters(), lambda m: nn.Sequential(m).parameters()]
)
def test_a_loaded_model_keeps_no_graph_until_it_is_to_be_trained(wake):
    model, inputs = load_model("uamp_sbl"), SPARSE.frames(range(2)).inputs
    assert model.to("cpu").eval()(*inputs).mean.numpy().shape == (2, 12)
    parameters = list(wake(model))
    model(*inputs).mean.sum().backward()
    assert all(p.grad is not None for p in parameters[:1])


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_of_ones_own_sees_new_frames_in_every_epoch(tmp_path):
    class Watch(lightning.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append(tuple(batch.inputs[1].flatten().tolist()))

    model, seen = UampSbl(3), []
    options = {
        "enable_progress_bar": False,
        "enable_checkpointing": False,
        "logger": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(max_epochs=2, callbacks=[Watch()], accelerator="cpu", **options)
    trainer.fit(unfolded.TrainingModule(model, SPARSE), unfolded.TaskDataModule(SPARSE, batch_size=4, steps=3))
    assert len(set(seen)) == 6 and trainer.callback_metrics["validation/nmse_db"] < 0
    assert load_model(save_model(model, tmp_path / "mine.pt", SPARSE)).step_size.offset.any()


@dataclass
class Denoise(unfolded.Task):
    noise: float = 0.5

    def draw(self, rng):
        x = rng.standard_normal(4)
        return (x + self.noise * rng.standard_normal(4),), {"x": x}

    def score(self, batch, result):
        return {"mse": self.loss(result, batch.truth)}

    def loss(self, result, truth):
        return (result - truth["x"]).square().mean(1)


def test_a_task_of_ones_own_reaches_the_wiener_filter(tmp_path):
    model = nn.Linear(4, 4, bias=False)
    train(model, Denoise(), tmp_path, steps=80, batch_size=64, network_learning_rate=0.1, half_life=20)
    rows = evaluate(
        {"mine": model, "raw": lambda y: y}, Denoise(), tmp_path, trials=1000, sweep={"noise": np.array([0.5, 1])}
    )
    mse = {(row.method, row.value): row.estimate for row in rows if row.metric == "mse"}
    assert [mse["mine", "0.5"], mse["raw", "0.5"], mse["raw", "1.0"]] == pytest.approx([0.2, 0.25, 1], rel=0.08)
    assert not torch.equal(Denoise().frames([0], split="train").truth["x"], Denoise().frames([0]).truth["x"])


OWN = """
import torch

class Mine(torch.nn.Module):
    def __init__(self, gain=1.0):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(gain))

    def forward(self, A, y):
        return self.gain * (y[:, None] @ A)[:, 0]

def matched(A, y):
    return (y[:, None] @ A)[:, 0].numpy()

def squared(result, truth):
    return (result - truth.x).square().sum(1)
"""
OF_OWN = ["task.kind=sparse", "task.rows=8", "task.columns=12", "imports=[own_things]"]


@pytest.fixture
def own_things(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "own_things", raising=False)
    Path("own_things.py").write_text(OWN)


def test_the_commands_take_a_users_classes_and_functions(command, own_things):
    options = ["model={type:Mine,gain:0.1}", "loss=own_things.squared", "trainer.steps=3", "output_dir=run"]
    command(train_command, *OF_OWN, *options)
    options = ["checkpoint=run", "methods.plain={function:own_things.matched}", "trials=4", "output_dir=out"]
    command(evaluate_command, "imports=own_things.py", *options)
    assert {row["method"] for row in results("out")} == {"unfolded", "untrained", "plain", "oracle support"}


@pytest.mark.slow
@pytest.mark.parametrize("how", [["processes=2"], ["launcher=joblib", "task.snr_db=10,20"]], ids=str)
def test_imports_reach_other_processes(how, own_things):
    options = [
        *OF_OWN,
        *how,
        "+methods.mine={type:Mine}",
        "trials=4",
        "batch_size=2",
        "plots=[failed]",
        "output_dir=out",
    ]
    finished(forked(evaluate_command, *options))
    assert {row["trials"] for row in results("out") if row["method"] == "mine"} == {"4"}


def test_nothing_is_imported_on_a_files_word(command, own_things):
    Path("experiment").mkdir()
    Path("experiment/mine.yaml").write_text("imports: [own_things]\ntask: {kind: sparse}")
    with pytest.raises(SystemExit, match="file's word"):
        command(evaluate_command, "--config-dir", ".", "experiment=mine")
    assert "own_things" not in sys.modules
