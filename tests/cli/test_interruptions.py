"""Signals, and Slurm's variables. Every process here meets the others on loopback."""

import os
import signal
import sys
import types
from pathlib import Path

import pytest
import torch

from tests.processes import finished, forked, free_port
from unfolded import InputError, UampSbl, evaluate, make_task, train
from unfolded.cli import evaluate as evaluate_command
from unfolded.cli import train as train_command
from unfolded.evaluation import monte_carlo
from unfolded.training.checkpoints import read_checkpoint
from unfolded.training.fit import ResumableRun

TASK = make_task("sparse", rows=8, columns=12)
TRAINING = ["task={kind:sparse,rows:8,columns:12}", "model={type:UampSbl,iterations:2}", "trainer.tuning_steps=0"]
ALLOCATION = {"SLURM_JOB_ID": "77", "SLURM_JOB_NAME": "job.sh", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
ALLOCATION |= {"SLURM_NODEID": "0", "SLURM_NNODES": "1", "SLURM_NODELIST": "127.0.0.1"}
signals = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])


@pytest.fixture(autouse=True)
def listening():
    """A shell starts a job in the background with Ctrl-C ignored, and these tests may be that job."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def signal_in_step(monkeypatch, step, number, rank=0):
    usual = ResumableRun.training_step

    def signalling(self, batch, batch_idx):
        if (self.last_step + 1, self.global_rank) == (step, rank):
            os.kill(os.getpid(), number)
        return usual(self, batch, batch_idx)

    monkeypatch.setattr(ResumableRun, "training_step", signalling)


@signals
def test_a_signal_saves_the_step_and_the_run_resumes_exactly(number, command, monkeypatch, capsys):
    options, handler = [*TRAINING, "trainer.steps=6"], signal.getsignal(number)
    command(train_command, *options, "output_dir=whole")
    signal_in_step(monkeypatch, 3, number)
    with pytest.raises(SystemExit) as stopped:
        command(train_command, *options, "output_dir=out")
    assert stopped.value.code == 128 + number and "resume=true output_dir=out" in capsys.readouterr().err
    assert read_checkpoint("out").training["step"] == 3 and signal.getsignal(number) is handler
    command(train_command, *options, "output_dir=out", "resume=true")
    torch.testing.assert_close(read_checkpoint("out").weights, read_checkpoint("whole").weights, rtol=0, atol=0)


@signals
def test_a_signal_ends_an_evaluation_with_the_way_on(number, command, monkeypatch, capsys):
    monkeypatch.setattr(monte_carlo, "measure", lambda *arguments: os.kill(os.getpid(), number))
    with pytest.raises(SystemExit) as stopped:
        command(evaluate_command, "experiment=scma_mpa", "workers=1", "output_dir=out")
    assert stopped.value.code == 128 + number and "resume=true output_dir=out" in capsys.readouterr().err


@pytest.mark.parametrize("tasks", [{"SLURM_NTASKS": "4"}, {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2"}], ids=str)
def test_one_process_trains_inside_an_allocation_of_many(tasks, tmp_path, monkeypatch):
    for name, value in (ALLOCATION | tasks).items():
        monkeypatch.setenv(name, value)
    assert read_checkpoint(train(UampSbl(2), TASK, tmp_path, steps=2, tuning_steps=0)).training["step"] == 2


def job_step(module, *arguments):
    """As `srun -n 2` starts it, with no count for each node."""
    step = {"SLURM_NTASKS": "2", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_ID": "0", "MASTER_PORT": free_port()}
    return [forked(module, *arguments, **ALLOCATION | step | {"SLURM_PROCID": r, "SLURM_LOCALID": r}) for r in "01"]


@pytest.mark.slow
def test_the_processes_of_srun_train_together_and_stop_together(command, monkeypatch):
    signal_in_step(monkeypatch, 2, signal.SIGTERM, rank=1)
    printed = finished(*job_step(train_command, *TRAINING, "output_dir=out"), status=128 + signal.SIGTERM)
    training = read_checkpoint("out").training
    assert (training["step"], training["settings"]["processes"]) == (2, 2) and "resume=true" in printed


@pytest.mark.slow
def test_the_processes_of_srun_evaluate_together(command):
    options = ["experiment=scma_mpa", "task.blocks=2", "trials=4", "batch_size=2", "sweep=null", "output_dir=out"]
    assert finished(*job_step(evaluate_command, *options)).count("Report:") == 1


@pytest.mark.slow
def test_two_processes_are_started_inside_an_allocation(tmp_path, monkeypatch):
    Path(tmp_path, "count.py").write_text("import os\nopen(f'{os.getpid()}.seen', 'w').close()")
    options = [*TRAINING, "trainer.steps=1", "trainer.processes=2", "imports=[count]", "output_dir=out"]
    monkeypatch.chdir(tmp_path)
    finished(forked(train_command, *options, **ALLOCATION | {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2"}))
    assert len(list(tmp_path.glob("*.seen"))) == 2 and (tmp_path / "out/checkpoint.pt").exists()


def test_an_interactive_session_is_told_at_once(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", types.ModuleType("__main__"))
    with pytest.raises(InputError, match="interactive session"):
        train(UampSbl(2), TASK, tmp_path, processes=2)
    with pytest.raises(InputError, match="interactive session"):
        evaluate({"m": UampSbl(2)}, TASK, tmp_path, processes=2)
