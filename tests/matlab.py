"""Writes files as MATLAB's save('-v7.3') lays them out."""

import h5py
import numpy as np


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if isinstance(value, dict):
                file.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
                continue
            array = np.atleast_2d(np.array(list(value.encode()), np.uint16) if isinstance(value, str) else value).T
            kind = {"uint16": "char", "float32": "single"}.get(array.real.dtype.name, "double")
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names=["real", "imag"])
            file.create_dataset(name, data=array, compression="gzip").attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
