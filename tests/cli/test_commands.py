import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra.core.global_hydra import GlobalHydra

from tests.conftest import ROOT
from tests.helpers import results
from unfolded import Scenario, save_capture, simulate_fixed_site, simulate_multi_user
from unfolded.cli import evaluate, evaluating, train
from unfolded.cli.launch import configured_task, load_config
from unfolded.support.files import shipped, shipped_names

BRIEF = ["trainer.steps=2", "trainer.validation_frames=2", "trainer.tuning_steps=1"]
SMALL = ["scenario.ris_shape=[4,4]", "scenario.slots=40"]


@pytest.mark.slow
@pytest.mark.draws
def test_train_then_evaluate_the_printed_path(command):
    printed = command(train, "experiment=quick", *SMALL, *BRIEF)
    path = printed.split("Checkpoint: ")[1].strip()
    printed = command(
        evaluate, f"checkpoint={path}", "trials=2", "sweep.snr_db=[0,20]", "plots=[median_error_m]", "output_dir=out"
    )
    rows = results("out")
    assert {row["method"] for row in rows} == {
        "unfolded",
        "classical, equal depth",
        "classical, tuned",
        "classical, converged",
        "classical, tuned and converged",
        "classical, equal time",
        "untrained",
        "Cramér-Rao bound",
    }
    assert {row["axis"] for row in rows} == {"", "snr_db", "layer"} and {row["slots"] for row in rows} == {"40"}
    assert all(row["snr_convention"] and row["received_snr_db"] and row["channel"] == "known" for row in rows)
    assert "median_error_m" in printed and printed.endswith("Report: out/report.html\n")
    assert command(evaluate, "redraw=true", "output_dir=out") == "Report: out/report.html\n"


def test_options_reach_the_frames_and_the_receiver(command):
    options = ["receiver=refined", "receiver.multi_user.iterations=1", "task.snr_db=3", "task.channel=estimated"]
    command(evaluate, "experiment=multi_user", "scenario=wide", *SMALL, *options, "trials=1", "output_dir=out")
    (row,) = (row for row in results("out") if row["metric"] == "iterations")
    assert [row[name] for name in ("method", "estimate", "snr_db", "scenario", "channel")] == [
        "refined",
        "1",
        "3",
        "wide",
        "estimated",
    ]


@pytest.mark.parametrize("how", ["receiver=paper", "receiver=refined", "checkpoint=multi_user"])
def test_a_multi_user_capture(command, how):
    seen, truth = simulate_multi_user(Scenario(ris_shape=(5, 5), slots=96), 20, 2)
    save_capture("capture.npz", seen)
    command(evaluate, "input=capture.npz", how, "output_dir=out")
    estimates = np.load("out/estimates.npz")
    assert np.median(np.linalg.norm(estimates["positions"] - truth.positions.numpy(), axis=-1)) < 0.5
    assert (estimates["bits"] == truth.bits.numpy()).all() and estimates["format_version"] == 1
    assert estimates["position_covariance"].shape == (2, 6, 3, 3) and estimates["reliable"].dtype == bool
    with pytest.raises(SystemExit, match="overwrite=true"):
        command(evaluate, "input=capture.npz", how, "output_dir=out")


def test_a_fixed_site_capture(command):
    seen, truth = simulate_fixed_site(Scenario(ris_shape=(5, 5), slots=96), 20, 2)
    save_capture("capture.npz", seen)
    command(evaluate, "input=capture.npz", "receiver=refined", "output_dir=out")
    estimates = np.load("out/estimates.npz")
    np.testing.assert_allclose(estimates["ris_bs_channel"], truth.ris_bs_channel, atol=0.02)
    assert (estimates["bits"] == truth.bits.numpy()).all() and estimates["reliable"].tolist() == [True, True]
    with pytest.raises(SystemExit, match="for the multi_user task"):
        command(evaluate, "input=capture.npz", "checkpoint=multi_user", "output_dir=other")


@pytest.mark.parametrize("name", ["estimates.npz", "estimates.mat", "results.csv", "report.html", "run.json"])
def test_a_capture_with_truth_replaces_no_earlier_file(name, command):
    save_capture("capture.npz", *simulate_multi_user(Scenario(ris_shape=(4, 4), slots=8), 20, 1))
    (earlier := Path("out") / name).parent.mkdir()
    earlier.write_text("earlier")
    with pytest.raises(SystemExit, match="overwrite=true"):
        command(evaluate, "input=capture.npz", "receiver=refined", "output_dir=out")
    assert list(Path("out").iterdir()) == [earlier] and earlier.read_text() == "earlier"


@pytest.mark.parametrize(
    ("module", "arguments", "message"),
    [
        (evaluate, "", "Say what to evaluate"),
        (evaluate, "experiment=multi_usr", "Did you mean 'multi_user'"),
        (evaluate, "experiment=quick trails=3", "Did you mean 'trials'"),
        (evaluate, "experiment=quick scenario.slot=3", "Did you mean 'slots'"),
        (evaluate, "experiment=quick +scenario.slot=3", "Did you mean 'slots'"),
        (evaluate, "experiment=quick +colour=red", "no effect"),
        (evaluate, "experiment=quick trials", "NAME=VALUE"),
        (evaluate, "experiment=quick trials=0", "trials must"),
        (evaluate, "experiment=quick trials=[", "error"),
        (evaluate, "experiment=quick task=3", "error"),
        (evaluate, "experiment=quick task.snr_db=loud", "snr_db must"),
        (evaluate, "experiment=quick task.rows=3", "Unknown multi_user option 'rows'"),
        (evaluate, "experiment=quick sweep.slots=3", "sweep.slots must be a list"),
        (evaluate, "experiment=quick scenario.data_power=1.5", "scenario.data_power"),
        (evaluate, "experiment=quick scenario=narrow", "Choose from"),
        (evaluate, "experiment=quick receiver=best", "Choose from: paper, refined"),
        (evaluate, "experiment=quick receiver=paper receiver.multi_user.iterations=0", "iterations must"),
        (evaluate, "experiment=quick device=cuda:99", "device=cpu"),
        (evaluate, "experiment=quick precision=half", "single, double"),
        (evaluate, "experiment=quick trainer.steps=3", "no effect"),
        (evaluate, "experiment=uamp_sbl receiver=paper", "does not apply"),
        (evaluate, "experiment=uamp_sbl checkpoint=scma_mpa", "for the scma task"),
        (evaluate, "checkpoint=missing.pt", "no file"),
        (evaluate, "input=missing.npz receiver=paper", "no file"),
        (evaluate, "input=missing.npz", "needs one of"),
        (evaluate, "input=missing.npz receiver=paper trials=3", "no effect"),
        (evaluate, "redraw=true output_dir=nowhere", "no nowhere/results.csv"),
        (train, "", "Say what to train"),
        (evaluate, "experiment=quick task.snr_db=0,10", "Add -m"),
        (evaluate, "experiment=quick memory_gb=0", "memory_gb must"),
        (evaluate, "merge=true output_dir=nowhere", "holds no sweep"),
        (evaluate, "-m experiment=quick trails=1,2", "Did you mean"),
        (train, "experiment=quick trainer.step=3", "Did you mean 'steps'"),
        (train, "experiment=quick trainer.steps=-1", "trainer.steps must"),
        (train, "experiment=quick unfold.hidden=many", "hidden must"),
        (train, "experiment=quick +unfold.depth=3", "Unknown unfold option"),
        (train, "experiment=quick trials=3", "no effect"),
        (train, "experiment=quick seed=-1", "seed must"),
        (train, "experiment=quick model=uamp_sbl", "does not suit"),
    ],
)
def test_bad_input_gets_one_short_line(command, module, arguments, message, tmp_path):
    with pytest.raises(SystemExit, match=message) as stopped:
        command(module, *arguments.split())
    assert "\n" not in stopped.value.code and len(stopped.value.code) < 600
    assert not list(tmp_path.rglob("*.*"))


@pytest.mark.parametrize("name", shipped_names(shipped("configs") / "experiment", ".yaml"))
def test_every_experiment_composes(name):
    GlobalHydra.instance().clear()
    config = load_config("evaluate", [f"experiment={name}"])
    if config["experiments"]:
        assert set(config["experiments"]) < set(shipped_names(shipped("configs") / "experiment", ".yaml"))
        return
    task = configured_task(config)
    assert config["experiment"] == name and evaluating._configured_methods(config, task, False)


def test_an_experiment_of_ones_own_survives_a_windows_editor(command, tmp_path):
    lines = [
        "# @package _global_",
        "",
        "experiment: mine",
        "task: {kind: scma, blocks: 4}",
        "baseline: {type: ScmaMpa}",
    ]
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    command(evaluate, "--config-dir", ".", "experiment=mine", "trials=2", "output_dir=out")
    assert {row["experiment"] for row in results("out")} == {"mine"}


@pytest.mark.parametrize("script", ["train.py", "evaluate.py"])
def test_help_lists_the_experiments(script, tmp_path):
    done = subprocess.run(
        [sys.executable, ROOT / script, "--help"], capture_output=True, text=True, check=True, cwd=tmp_path
    )
    assert "multi_user_short" in done.stdout and not list(tmp_path.iterdir())


def test_importing_the_package_loads_no_heavy_tool():
    code = "import sys, unfolded; print([m for m in ('lightning', 'hydra', 'matplotlib') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("argument", "answer"), [("--help", "Usage"), ("--version", "unfolded 0."), ("experimnt=quick", "'experiment'?")]
)
@pytest.mark.parametrize("script", ["train.py", "evaluate.py"])
def test_quick_answers_do_not_load_torch(script, argument, answer):
    done = subprocess.run([sys.executable, "-X", "importtime", ROOT / script, argument], capture_output=True, text=True)
    assert answer in done.stdout + done.stderr and " torch" not in done.stderr and " numpy" not in done.stderr
