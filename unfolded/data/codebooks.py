"""Codebooks from files."""

from pathlib import Path

import numpy as np

from unfolded.files import find, shipped
from unfolded.system.modulation import read_yaml_codebook, unit_energy


def load_codebook(name_or_path: str | Path = "huawei_6x4") -> np.ndarray:
    """A codebook [K, C, S] at unit mean codeword energy."""
    return unit_energy(read_yaml_codebook(find("codebook", name_or_path, shipped("datasets") / "codebooks", ".yaml")))
