from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def peer():
    folder = ROOT.parent / "shared" / "peer-data"
    if not folder.is_dir():
        pytest.skip("the outputs of independent solvers (../shared/peer-data) are not beside this checkout")
    return lambda name: dict(np.load(folder / f"{name}.npz"))
