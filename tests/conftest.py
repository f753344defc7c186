import ctypes
import gc
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra

ROOT = Path(__file__).resolve().parents[1]
TRIM_THRESHOLD, MMAP_THRESHOLD = -1, -3


def pytest_collection_finish():
    """The collector would spend a twentieth of the run on walking over the imported libraries."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        # Likewise, glibc would hand freed tensors back to the kernel, and fault their pages in again.
        mallopt(TRIM_THRESHOLD, 2**29)
        mallopt(MMAP_THRESHOLD, 2**25)


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, from an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(module, *arguments, with_notes=False):
        GlobalHydra.instance().clear()
        monkeypatch.setattr(sys, "argv", ["command", *arguments])
        module.main()
        printed = capsys.readouterr()
        return printed.out + printed.err * with_notes

    return run


@pytest.fixture
def peer():
    folder = ROOT.parent / "shared" / "peer-data"
    if not folder.is_dir():
        pytest.skip("the outputs of independent solvers (../shared/peer-data) are not beside this checkout")
    return lambda name: dict(np.load(folder / f"{name}.npz"))


@pytest.fixture(autouse=True)
def without_figures(monkeypatch, request):
    """Figures are built but not rendered, which would take most of a small evaluation's time, unless a test `draws`."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("unfolded.reports.page.save_figure", lambda *arguments: b"")
