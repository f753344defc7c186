"""Evaluation over several processes, sweeps through Hydra's launchers, and the memory budget."""

import math
import os
from pathlib import Path

import pytest
import torch
import torch.distributed.run

import unfolded
from tests.conftest import ROOT
from tests.helpers import results
from tests.processes import finished, forked, free_port
from unfolded import InputError, ScmaMpa, UampSbl, make_receiver, make_task
from unfolded.cli import evaluate
from unfolded.evaluation.workers import default_workers
from unfolded.support.errors import require

CHEAP = ["experiment=scma_mpa", "task.blocks=16", "batch_size=8"]
SHARDED = [*CHEAP, "trials=101", "sweep.snr_db=[4,14]"]


def numbers(folder):
    return [row for row in results(folder) if row["metric"] != "seconds"]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["lightning", "torchrun", "srun"])
def test_two_processes_count_what_one_counts(how, command):
    options = [*SHARDED, *(["stop_errors=900"] if how == "lightning" else [])]
    command(evaluate, *options, "output_dir=one")
    options.append("output_dir=two")
    if how == "lightning":
        printed = finished(forked(evaluate, *options, "processes=2"))
    elif how == "torchrun":
        place = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
        printed = finished(forked(torch.distributed.run, *place, ROOT / "evaluate.py", *options))
    else:
        step = {"NTASKS": "2", "NTASKS_PER_NODE": "2", "STEP_NUM_TASKS": "2", "NODEID": "0", "JOB_NAME": "test"}
        shared = {f"SLURM_{name}": x for name, x in step.items()} | {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": free_port(),
        }
        printed = finished(
            *[forked(evaluate, *options, SLURM_PROCID=rank, SLURM_LOCALID=rank, **shared) for rank in "01"]
        )
    assert numbers("two") == numbers("one") and printed.count("Report:") == 1
    assert "101" in {row["trials"] for row in results("two")}


@pytest.mark.slow
def test_a_killed_shard_costs_only_its_unfinished_batches(command):
    command(evaluate, *SHARDED, "output_dir=out")
    whole, batches = numbers("out"), sorted(Path("out/samples").glob("*/*.npz"))
    for lost in (*batches[1::4], Path("out/results.csv")):
        lost.unlink()
    kept = {path: path.stat().st_mtime_ns for path in batches if path.exists()}
    finished(forked(evaluate, *SHARDED, "output_dir=out", "resume=true", "processes=2"))
    assert numbers("out") == whole and {path: path.stat().st_mtime_ns for path in kept} == kept


@pytest.mark.slow
@pytest.mark.draws
@pytest.mark.parametrize("launcher", ["-m", "launcher=joblib", "launcher=submitit_local"])
def test_a_sweep_merges_into_one_report(launcher, command):
    command(evaluate, *CHEAP, "trials=8", "sweep.snr_db=[4,8]", "output_dir=plain")
    finished(forked(evaluate, launcher, *CHEAP, "trials=8", "task.snr_db=4,8", "output_dir=swept"))
    assert numbers("swept") == numbers("plain") and Path("swept/figures/ber_against_snr_db.pdf").is_file()


@pytest.mark.slow
def test_a_failed_job_is_reported_and_the_others_are_kept(command):
    sweep = ["-m", *CHEAP, "trials=2", "sweep=null", "task.fading=none,fog,rayleigh", "output_dir=out"]
    with pytest.raises(SystemExit, match=r"job 1: Unknown task\.fading"):
        command(evaluate, *sweep)
    assert {row["method"] for row in results("out")} == {f"classical, task.fading={x}" for x in ("none", "rayleigh")}
    with pytest.raises(SystemExit, match="holds a sweep"):
        command(evaluate, *sweep)
    command(evaluate, *[option.replace(",fog,rayleigh", "") for option in sweep], "overwrite=true")
    assert "1 of 1 jobs" in command(evaluate, "merge=true", "output_dir=out")


@pytest.mark.slow
def test_a_sweep_resumes_with_more_values_but_not_with_fewer(command):
    sweep = ["-m", *CHEAP, "trials=2", "sweep=null", "resume=true", "output_dir=out"]
    command(evaluate, *sweep, "task.snr_db=4,8")
    assert "3 of 3 jobs" in command(evaluate, *sweep, "task.snr_db=4,8,12")
    with pytest.raises(SystemExit, match="fewer jobs"):
        command(evaluate, *sweep, "task.snr_db=4,8")
    assert {row["value"] for row in results("out")} == {"4", "8", "12"}


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("", "damaged"),
        ("[]", "damaged"),
        ('{"options": {}, "error": null}', "damaged"),
        ('{"format_version": 1, "options": 3, "error": null}', "damaged"),
        ('{"format_version": 2}', "Upgrade"),
    ],
)
def test_a_damaged_or_newer_job_record_is_named(record, message, command):
    Path("out/0").mkdir(parents=True)
    Path("out/0/job.json").write_text(record)
    with pytest.raises(SystemExit, match=rf"job\.json.*{message}"):
        command(evaluate, "merge=true", "output_dir=out")


@pytest.mark.slow
def test_a_list_of_experiments_gets_one_report(command):
    command(evaluate, "experiments=[scma_mpa,sbl_em]", "trials=1", "sweep.snr_db=[30]", "output_dir=out")
    assert results("out") == results("out/scma_mpa") + results("out/sbl_em")
    assert Path("out/report.html").read_text().count("<h1>") == 2


def test_batches_shrink_with_the_budget_the_sizes_and_the_receiver():
    task, refined, paper = make_task("multi_user"), [make_receiver()], [make_receiver("paper")]
    assert task.batch_size(1, refined) > task.batch_size(1, paper) > task.batch_size(0.01, paper) == 1
    assert task.replace(ris_shape=(38, 38)).batch_size(1, refined) < task.batch_size(1, refined)


@pytest.mark.parametrize("stopping", [{}, {"stop_errors": 30}], ids=str)
def test_workers_count_what_one_process_counts(stopping, tmp_path):
    task = make_task("scma", blocks=20)
    options = {"sweep": {"snr_db": [0, 6]}, "trials": 40, "batch_size": 6, "plots": ["ber"], **stopping}
    one, three = (
        unfolded.evaluate({"mpa": ScmaMpa(task.codebook, 2)}, task, tmp_path / str(count), workers=count, **options)
        for count in (1, 3)
    )
    assert [(r.estimate, r.trials) for r in one if r.metric == "ber"] == [
        (r.estimate, r.trials) for r in three if r.metric == "ber"
    ]


def test_a_workers_complaint_or_death_reaches_the_user_and_a_users_model_stays_in_the_process(tmp_path, monkeypatch):
    class Faulty(UampSbl):
        def step(self, state, layer):
            return fault()

    def run(name):
        unfolded.evaluate(
            {"m": Faulty(1)}, make_task("sparse", rows=4, columns=6), tmp_path / name, trials=2, batch_size=1, workers=2
        )

    for fault, message in ((lambda: require(False, "no good"), "no good"), (lambda: os._exit(1), "resume=true")):  # noqa: B007
        with pytest.raises(InputError, match=message):
            run(message)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    for limit in ("core_limit", "memory_limit"):
        monkeypatch.setattr(f"unfolded.evaluation.workers.{limit}", lambda: math.inf)
    assert (default_workers([make_receiver()]), default_workers([make_receiver(), Faulty()])) == (8, 1)
