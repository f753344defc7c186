"""Sizes that cannot fit, and the share of a machine that a job is given."""

import math
import random
import signal

import numpy as np
import pytest
import torch

from unfolded import (
    InputError,
    ScmaMpa,
    TaskDataModule,
    UampSbl,
    evaluate,
    load_scenario,
    make_receiver,
    make_task,
    train,
)
from unfolded.cli import evaluate as evaluate_command
from unfolded.evaluation.workers import Workers, default_workers
from unfolded.receivers.memory import Sizes, frames_within
from unfolded.support import limits
from unfolded.support.errors import Notice
from unfolded.support.forks import works_when_forked
from unfolded.support.text import read_yaml

SPARSE = make_task("sparse", rows=4, columns=6, density=0.9)
BAD_FORK = "Unable to handle autograd's threading in combination with fork-based multiprocessing."


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """Lays out this process's control groups, on a machine of 64 cores."""

    def lay_out(membership, files):
        for name, text in {"cgroup": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sysconf", lambda name: 2**20)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    return lay_out


@pytest.mark.parametrize(
    ("membership", "files", "workers"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/step/memory.max": "max"}, 64),
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
        ("0::/job/step", {"job/memory.max": str(4 * 2**30)}, 2),
        ("2:cpu,cpuacct:/docker/id", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("3:memory:/job", {"memory/job/memory.limit_in_bytes": str(2**30)}, 1),
    ],
)
def test_the_workers_keep_to_the_control_group(membership, files, workers, cgroup):
    cgroup(membership, files)
    assert default_workers([UampSbl()], 1.0) == workers


@pytest.mark.parametrize(
    ("kind", "size", "option"),
    [
        ("multi_user", {"antennas": 16000}, "scenario.antennas"),
        ("fixed_site", {"antennas": 16000}, "scenario.antennas"),
        ("multi_user", {"slots": 200_000}, "scenario.slots"),
        ("multi_user", {"ris_shape": (400, 400)}, "scenario.ris_shape"),
    ],
    ids=str,
)
def test_a_frame_that_cannot_fit_is_refused_before_anything_is_written(kind, size, option, cgroup, tmp_path):
    cgroup("0::/", {"memory.max": str(8 * 2**30)})
    task, model, folder = make_task(kind, **size), make_receiver("refined", kind), tmp_path / "out"
    with pytest.raises(InputError, match=rf"may use [\d.]+ GB\. Lower {option} to about"):
        evaluate({"m": model}, task, folder, batch_size=1)
    with pytest.raises(InputError, match=f"Lower {option}"):
        train(model, task, folder)
    assert not folder.exists()


def test_a_capture_or_a_batch_that_cannot_fit_is_refused(cgroup, tmp_path):
    cgroup("0::/", {"memory.max": str(8 * 2**30)})
    with pytest.raises(InputError, match="the number of slots in each frame of the capture"):
        frames_within(1, Sizes(400_000, 2, 144, 16, 6, 4, is_simulated=False), [])
    assert make_task("multi_user", slots=50_000).batch_size(1, [make_receiver()]) == 1
    for task, model in ((make_task("multi_user"), make_receiver()), (SPARSE, UampSbl())):
        with pytest.raises(InputError, match="Lower batch_size"):
            evaluate({"m": model}, task, tmp_path / "out", trials=1e9, batch_size=1e8)


def test_an_allocators_failure_names_the_sizes_that_were_raised(tmp_path):
    with pytest.raises(InputError, match=r"memory ran out\. Lower task\.rows=300\.$"):
        evaluate({"m": lambda A, y: torch.empty(2**60)}, SPARSE.replace(rows=300), tmp_path, trials=1)


@pytest.mark.parametrize("trials", [1e9, 1e30])
def test_a_stopping_rule_needs_no_list_of_all_batches(trials, tmp_path):
    task = make_task("scma", blocks=20, snr_db=0)
    options = {"trials": trials, "stop_errors": 100, "batch_size": 10, "workers": 1, "plots": ["failed"]}
    assert {row.trials for row in evaluate({"m": ScmaMpa(task.codebook, 1)}, task, tmp_path, **options)} == {20}


def test_workers_take_a_few_jobs_at_a_time_and_leave_signals_to_their_parent(tmp_path):
    def work(number):
        signal.raise_signal(signal.SIGUSR1)
        (tmp_path / str(number)).touch()

    jobs, before = ((number,) for number in range(10**12)), signal.signal(signal.SIGUSR1, lambda *_: 1 / 0)
    try:
        with Workers(work, 2) as pool:
            pool.begin(jobs)
            for number in range(50):
                pool.finish((number,))
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert all((tmp_path / str(number)).exists() for number in range(50)) and next(jobs) < (100,)


def test_a_random_method_draws_anew_in_each_batch_and_alike_in_any_worker(tmp_path):
    def guess(A, y):
        drawn = [float(torch.rand(())), np.random.rand(), random.random()]
        (folder / str(drawn)).touch()
        return torch.zeros(len(y), 6)

    found, state = [], torch.get_rng_state()
    for workers in (1, 2):
        (folder := tmp_path / str(workers)).mkdir()
        evaluate({"m": guess}, SPARSE, folder, trials=4, batch_size=1, workers=workers, plots=["failed"])
        found.append({number for path in folder.glob("[[]*") for number in path.name.strip("[]").split(", ")})
    assert found[0] == found[1] and len(found[0]) == 12 and torch.equal(state, torch.get_rng_state())


def test_work_that_a_forked_child_cannot_do_is_done_by_its_parent():
    done = []

    def work(number=0):
        if torch.multiprocessing.current_process() is not parent:
            raise RuntimeError(BAD_FORK)
        done.append(number)

    parent = torch.multiprocessing.current_process()
    with Workers(work, 2) as pool, pytest.warns(Notice, match="one process"):
        pool.begin((number,) for number in range(4))
        for number in range(4):
            pool.finish((number,))
    assert done == [0, 1, 2, 3] and not works_when_forked(work) and works_when_forked(math.sqrt)


def test_training_simulates_without_workers_that_cannot_use_autograd(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    frames = TaskDataModule(SPARSE, workers=1)
    assert frames.train_dataloader().num_workers == 1

    def refused(*arguments):
        raise RuntimeError(BAD_FORK)

    monkeypatch.setattr(type(SPARSE), "frames", refused)
    with pytest.warns(Notice, match="without them"):
        assert frames.train_dataloader().num_workers == 0


def nested(repeated):
    return "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {repeated(f'a{n}')}\n" for n in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nested(lambda name: f"[{', '.join([f'*{name}'] * 9)}]"), "the limit is 10,000"),
        (nested(lambda name: f"{{<<: [{', '.join([f'*{name}'] * 9)}]}}"), "the limit is 10,000"),
        ("name: &a [1, *a]", "circle"),
        ("name: &a {<<: *a}", "circle"),
        ("name: " + "[" * 60 + "]" * 60, "32 deep"),
    ],
    ids=["lists", "merges", "circle", "merged circle", "deep"],
)
def test_aliases_expand_only_so_far(text, message, tmp_path):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(InputError, match=rf"mine\.yaml.*{message}"):
        load_scenario(tmp_path / "mine.yaml")


def test_ordinary_aliases_work(tmp_path):
    (tmp_path / "mine.yaml").write_text("a: &a {x: [1, 2]}\nb: {<<: *a, y: *a}")
    assert read_yaml(tmp_path / "mine.yaml")["b"] == {"x": [1, 2], "y": {"x": [1, 2]}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a0: 1\n" + "".join(f"a{n + 1}: '{f'${{a{n}}}' * 9}'\n" for n in range(12)) + "plots: ${a12}", "limit"),
        ("plots: ['${plots}']", "circle"),
        ("defaults: [mine]", "include each other"),
    ],
    ids=["references", "circle", "defaults"],
)
def test_an_experiments_references_expand_only_so_far(text, message, command, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(text)
    with pytest.raises(SystemExit, match=message):
        command(evaluate_command, "-cd", ".", "experiment=mine")
