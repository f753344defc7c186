"""Writes files as MATLAB's save('-v7.3') and Octave's save lay them out."""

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


def save_octave_text(path, variables):
    path.write_text("# Created by Octave 7.3.0\n" + "".join(_as_text(*item) for item in variables.items()))


def _as_text(name, value):
    if isinstance(value, str):
        return f"# name: {name}\n# type: sq_string\n# elements: 1\n# length: {len(value)}\n{value}\n\n\n"
    if isinstance(value, dict):
        members = "".join(_as_text(*item) for item in value.items())
        return f"# name: {name}\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{members}\n\n"
    array, kind = np.atleast_2d(value), "complex " * np.iscomplexobj(value)

    def row(numbers):
        return "".join(f" ({x.real!r},{x.imag!r})" if kind else f" {x!r}" for x in numbers.tolist()) + "\n"

    if array.size == 1:
        return f"# name: {name}\n# type: {kind}scalar\n{row(array.ravel())}\n\n"
    sizes = f"# rows: {len(array)}\n# columns: {array.shape[1]}\n"
    if array.ndim > 2:
        sizes, array = f"# ndims: {array.ndim}\n {' '.join(map(str, array.shape))}\n", array.ravel("F")[:, None]
    return f"# name: {name}\n# type: {kind}matrix\n{sizes}{''.join(map(row, array))}\n\n"
