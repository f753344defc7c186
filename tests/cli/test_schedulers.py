"""Where Hydra, Slurm and Lightning have a say: requeued jobs, sweeps, job steps, and code that a file names."""

import os
import shlex
import signal
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.strategies import DDPStrategy

from tests.helpers import results
from tests.processes import finished, forked, free_port
from unfolded import InputError, UampSbl, make_task
from unfolded import evaluate as evaluate_in_python
from unfolded import train as train_in_python
from unfolded.cli import evaluate
from unfolded.evaluation import monte_carlo
from unfolded.support.cluster import find_processes
from unfolded.support.errors import Notice
from unfolded.training.checkpoints import read_checkpoint

TASK = make_task("sparse", rows=4, columns=6, density=0.9)
CHEAP = "task: {kind: scma, blocks: 2}\nbaseline: {type: ScmaMpa}\ntrials: 2\nplots: [failed]\nworkers: 1\n"
OWN = ["-cd", ".", "experiment=mine"]
STEP = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)


def test_training_with_nothing_to_resume_starts_afresh(tmp_path):
    with pytest.warns(Notice, match="starts afresh"):
        path = train_in_python(UampSbl(1), TASK, tmp_path, resume=True, steps=1, tuning_steps=0, validation_frames=1)
    assert read_checkpoint(path).training["step"] == 1


@pytest.mark.parametrize("left", [".plan.json.1f.partial", "plan.json"])
def test_an_evaluation_with_nothing_to_resume_starts_afresh(left, tmp_path):
    def run(**options):
        return evaluate_in_python({"m": UampSbl(1)}, TASK, tmp_path, trials=2, plots=["failed"], **options)

    write(tmp_path / "samples" / left, "")
    assert {row.trials for row in run(resume=True)} == {2}
    with pytest.raises(InputError, match="Cannot resume with another seed"):
        run(resume=True, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [["overwrite=true"], ["-m", "task.snr_db=4,8"]], ids=str)
def test_a_requeued_job_keeps_what_it_had_saved(options, command, monkeypatch, capsys):
    write("experiment/mine.yaml", CHEAP)
    arguments, measure, measured = [*OWN, *options, "batch_size=1", "output_dir=my (1)"], monte_carlo.measure, []

    def preempted_once(plan, point, frames, device):
        measured.append(frames.start)
        if len(measured) == 2:
            os.kill(os.getpid(), signal.SIGTERM)
        return measure(plan, point, frames, device)

    monkeypatch.setattr(monte_carlo, "measure", preempted_once)
    with pytest.raises(SystemExit):
        command(evaluate, *arguments)
    assert shlex.split(capsys.readouterr().err.partition("resume=true")[2].splitlines()[0]) == ["output_dir=my (1)"]
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    command(evaluate, *arguments)
    assert measured == [0, 1, 1, *[0, 1] * ("-m" in options)] and results("my (1)")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "mode"),
    [
        (["-m", "-cd", ".", "-cn", "primary", "task.fading=none,fog"], ""),
        (OWN, "hydra: {mode: MULTIRUN, sweeper: {params: {task.fading: 'none,fog'}}}"),
    ],
    ids=["config name", "mode"],
)
def test_a_failed_job_fails_the_sweep_however_that_was_asked_for(arguments, mode, command):
    write("experiment/mine.yaml", CHEAP + mode)
    write("primary.yaml", f"defaults: [evaluate, _self_]\n{CHEAP}")
    with pytest.raises(SystemExit, match=r"job 1: Unknown task\.fading"):
        command(evaluate, *arguments, "output_dir=out")
    assert results("out") == results("out/0")


@pytest.mark.parametrize(
    "text",
    [
        "hydra: {callbacks: {a: {_target_: marker.Mark}}}",
        "a: {_target_: marker.Mark}\nhydra: {callbacks: {a: '${a}'}}",
        "hydra: {job_logging: {root: {}, version: 1, filters: {a: {(): marker.Mark}}}}",
    ],
    ids=["callback", "reference", "logging"],
)
def test_a_file_runs_no_code_unless_it_is_asked_for(text, command, monkeypatch):
    monkeypatch.syspath_prepend(".")
    write("marker.py", "open('ran', 'w').close()")
    write("experiment/mine.yaml", CHEAP + text)
    with pytest.raises(SystemExit, match=r"file's word.*imports='\[marker\]'"):
        command(evaluate, *OWN)
    assert not Path("ran").exists()


def test_a_callback_runs_once_its_module_is_named(command, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    source = "from hydra.experimental.callback import Callback\nclass Mark(Callback):\n"
    write("own_callback.py", source + "    def on_run_end(self, **_): open('ran', 'w').close()")
    write("experiment/mine.yaml", CHEAP + "hydra: {callbacks: {a: {_target_: own_callback.Mark}}}")
    command(evaluate, *OWN, "imports=[own_callback]", "output_dir=out")
    assert Path("ran").exists()


def test_a_file_names_no_package_to_search(command):
    write("primary.yaml", "defaults: [evaluate, _self_]\nhydra: {searchpath: ['pkg://marker']}")
    with pytest.raises(SystemExit, match="file's word"):
        command(evaluate, "-cd", ".", "-cn", "primary")


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({"SLURM_JOB_NAME": "interactive"}, 2),
        ({"SLURM_JOB_NAME": "bash", "SLURM_STEP_ID": "1"}, 2),
        ({"SLURM_JOB_NAME": "bash", "SLURM_TASK_PID": str(os.getpid())}, 2),
        ({"SLURM_JOB_NAME": "interactive", "SLURM_STEP_ID": "4294967290"}, 1),
        ({"SLURM_JOB_NAME": "bash"}, 1),
    ],
    ids=["srun in salloc", "srun in a shell's step", "the task itself", "salloc's shell", "srun's shell"],
)
def test_srun_is_joined_inside_an_interactive_shell(changes, count, monkeypatch):
    monkeypatch.setattr(os, "environ", STEP | {"SLURM_PTY_PORT": "40000"} | changes)
    monkeypatch.setattr(sys.modules["__main__"], "__file__", "script.py", raising=False)
    assert find_processes("processes", 1).count == count


@pytest.mark.parametrize(("visible", "index"), [(1, 0), (4, 1)])
def test_a_task_takes_a_gpu_that_it_can_see(visible, index, monkeypatch):
    monkeypatch.setattr(os, "environ", STEP | {"SLURM_PROCID": "1", "SLURM_LOCALID": "1"})
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    options = find_processes("processes", 1).lightning_options(DDPStrategy, torch.device("cuda"))
    assert (options["strategy"].root_device, options["devices"]) == (torch.device("cuda", index), 1)


@pytest.mark.slow
def test_nodes_may_have_different_numbers_of_tasks(command):
    options = ["task={kind:scma,blocks:2}", "baseline={type:ScmaMpa}", "trials=4", "batch_size=1", "plots=[failed]"]
    shared = STEP | {"SLURM_STEP_NUM_TASKS": "3", "SLURM_STEP_NUM_NODES": "2"}
    shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    names = [f"SLURM_{name}" for name in ("PROCID", "NODEID", "LOCALID")]
    places = [dict(zip(names, place, strict=True)) for place in ("000", "101", "210")]
    printed = finished(*[forked(evaluate, *options, "output_dir=out", **shared | place) for place in places])
    assert printed.count("Report:") == 1 and {row["trials"] for row in results("out")} == {"4"}
