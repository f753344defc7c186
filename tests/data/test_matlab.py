"""Captures in MATLAB's formats, and what the commands do with the truth in them."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from tests.conftest import ROOT
from tests.data.test_captures import SCENARIO, arrays_of, assert_same
from tests.helpers import results
from tests.matlab import save_v73
from unfolded import InputError, Scenario, load_capture, load_model, save_capture
from unfolded import simulate_fixed_site as simulate_site
from unfolded import simulate_multi_user as simulate_users
from unfolded.cli import evaluate, train

WRITERS = {
    "v5": lambda path, arrays: scipy.io.savemat(path, arrays, oned_as="column"),
    "v7": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v7.3": save_v73,
}
formats = pytest.mark.parametrize("version", WRITERS)
MEDIUM = Scenario(ris_shape=(5, 5), slots=96)


@formats
@pytest.mark.parametrize("simulate", [simulate_users, simulate_site])
@pytest.mark.parametrize("frames", [1, 3])
@pytest.mark.parametrize("single", [False, True])
def test_a_mat_file_reads_like_a_clean_one(version, simulate, frames, single, tmp_path):
    seen, arrays = arrays_of(simulate, tmp_path, frames)
    kinds = (np.float32, np.complex64) if single else (float, complex)
    arrays = {name: np.squeeze(x).astype(kinds[np.iscomplexobj(x)]) for name, x in arrays.items()}
    WRITERS[version](tmp_path / "capture.mat", arrays | {"note": "from the lab"})
    assert_same(load_capture(tmp_path / "capture.mat"), seen)


@pytest.mark.parametrize("simulate", [simulate_users, simulate_site])
def test_frames_survive_a_mat_file_of_our_own(simulate, tmp_path):
    seen, truth = simulate(SCENARIO, 10, 2, noise_known=True, dtype=torch.complex128)
    save_capture(tmp_path / "capture.mat", seen, truth)
    assert_same(load_capture(tmp_path / "capture.mat"), seen)
    assert scipy.io.loadmat(tmp_path / "capture.mat")["true_bits"].dtype == float


@formats
@pytest.mark.parametrize("keep", [0, 100, 600, -30])
def test_a_truncated_file_is_refused(version, keep, tmp_path):
    path = tmp_path / "capture.mat"
    WRITERS[version](path, arrays_of(simulate_users, tmp_path)[1])
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match="truncated"):
        load_capture(path)


@formats
@pytest.mark.parametrize("value", ["text", {"field": np.ones(2)}, np.full((2, 5, 4, 4), np.nan)], ids=type)
def test_a_bad_variable_is_named(version, value, tmp_path):
    WRITERS[version](tmp_path / "capture.mat", arrays_of(simulate_users, tmp_path)[1] | {"y": value})
    with pytest.raises(InputError, match=r"^y "):
        load_capture(tmp_path / "capture.mat")


@pytest.mark.parametrize(
    ("simulate", "metric", "most"), [(simulate_users, "median_error_m", 0.3), (simulate_site, "nmse_db", -40)]
)
def test_truth_in_a_file_is_scored_at_physical_gains(simulate, metric, most, command):
    seen, truth = simulate(MEDIUM.replace(path_loss="free_space"), 210, 2, dtype=torch.complex128)
    save_capture("capture.mat", seen, truth)
    command(evaluate, "input=capture.mat", "receiver=refined", "output_dir=out")
    found = {row["metric"]: float(row["estimate"]) for row in results("out")}
    assert found[metric] < most and found["ber"] == 0 and Path("out/report.html").is_file()
    np.testing.assert_array_equal(scipy.io.loadmat("out/estimates.mat")["bits"], np.load("out/estimates.npz")["bits"])


@pytest.mark.slow
def test_exported_frames_fine_tune_a_checkpoint(command):
    small = ["scenario.ris_shape=[4,4]", "scenario.slots=8"]
    command(evaluate, "experiment=multi_user", *small, "trials=5", "split=train", "export=frames.mat")
    brief = ["trainer.steps=2", "trainer.batch_size=2", "trainer.validation_frames=1", "trainer.tuning_steps=0"]
    command(train, "checkpoint=multi_user_short", "input=frames.mat", *brief, "output_dir=tuned")
    before, after = (load_model(name).state_dict() for name in ("multi_user_short", "tuned"))
    assert 0 < max(float((before[name] - after[name]).abs().max()) for name in before) < 0.1
    assert "marked reliable" in command(evaluate, "input=frames.mat", "checkpoint=tuned", "output_dir=out")
    save_capture("bare.npz", load_capture("frames.mat"))
    with pytest.raises(SystemExit, match="true_positions"):
        command(train, "checkpoint=multi_user_short", "input=bare.npz")


@pytest.mark.skipif(shutil.which("octave-cli") is None, reason="needs Octave")
def test_the_example_of_the_docs_runs_in_octave(tmp_path):
    script = re.search(r"```matlab\n(.*?)```", (ROOT / "docs/captures.md").read_text(), re.DOTALL)[1]
    (tmp_path / "example.m").write_text(script.replace("unfolded-evaluate", f"{sys.executable} {ROOT / 'evaluate.py'}"))
    done = subprocess.run(["octave-cli", "example.m"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(re.search(r"largest error: (\S+) m", done.stdout)[1]) < 0.1
