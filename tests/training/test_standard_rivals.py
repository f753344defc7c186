import json
from dataclasses import replace

import pytest

from tests.helpers import results
from unfolded import Amp, InputError, Vamp, evaluate, make_task
from unfolded.cli import evaluate as evaluate_command
from unfolded.training import standard_rivals


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(standard_rivals, "FRAMES", 16)
    for name, rival in standard_rivals.RIVALS.items():
        shorter = replace(rival, model=rival.model | {"iterations": 25})
        monkeypatch.setitem(standard_rivals.RIVALS, name, shorter)


def test_rivals_are_tuned_at_each_point_and_on_validation_frames(tmp_path, monkeypatch):
    task, splits = make_task("sparse", rows=30, columns=60, snr_db=30, correlation=0.6), []
    frames = type(task).frames

    def noted(task, indices, seed, split, *others):
        splits.append(split)
        return frames(task, indices, seed, split, *others)

    monkeypatch.setattr(type(task), "frames", noted)
    sweep = {"matrix": ["gaussian", "correlated"]}
    rows = evaluate({"plain": Amp(25)}, task, tmp_path, standard_rivals=["AMP"], sweep=sweep, trials=8, workers=1)
    nmse = {(row.method, row.value): row.estimate for row in rows if row.metric == "nmse_db"}
    assert nmse["plain", "correlated"] > 0 and nmse["AMP", "correlated"] < -3 and nmse["AMP", "gaussian"] < -15
    easy, hard = json.loads((tmp_path / "run.json").read_text())["runs"][0]["plan"]["methods"]["AMP"]["tuned"].values()
    assert easy != hard and splits[:2] == ["validation"] * 2 and set(splits[2:]) == {"test"}


def test_the_command_adds_every_rival_to_a_task_with_snapshots(command):
    names = ",".join(standard_rivals.RIVALS)
    task = ["task.kind=sparse", "task.rows=12", "task.columns=16", "task.snapshots=2", "task.is_complex=true"]
    task += ["plots=[nmse_db,false]"]
    command(evaluate_command, *task, f"standard_rivals=[{names}]", "by_layer=true", "trials=4", "output_dir=out")
    found = {row["method"]: row for row in results("out") if (row["metric"], row["value"]) == ("nmse_db", "25")}
    assert list(found) == list(standard_rivals.RIVALS) and all(float(row["estimate"]) < -5 for row in found.values())


@pytest.mark.parametrize(
    ("kind", "methods", "choice", "named"),
    [
        ("scma", {}, True, "does not suit"),
        ("sparse", {}, ["OPM"], "Did you mean 'OMP'"),
        ("sparse", {}, "OMP", "list of names"),
        ("sparse", {"VAMP": Vamp()}, True, "another name"),
    ],
)
def test_a_bad_choice_is_named(kind, methods, choice, named, tmp_path):
    with pytest.raises(InputError, match=named):
        evaluate(methods, make_task(kind), tmp_path, standard_rivals=choice)
