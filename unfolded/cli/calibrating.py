"""`calibrate=true`: from a capture with a few surveyed positions to a calibration's file."""

import numpy as np

from unfolded.calibration.walk import calibrate
from unfolded.cli.captures import capture_precision, scenario_of
from unfolded.cli.launch import Config
from unfolded.data.arrays import contents, read_arrays
from unfolded.data.captures import read_capture
from unfolded.data.shapes import conform
from unfolded.reports.plots import plot_calibration
from unfolded.support.errors import notify, require
from unfolded.support.files import as_option, as_path, atomic_write, refuse_overwrite, write_text
from unfolded.support.runtime import check_device, check_precision
from unfolded.support.tensors import cast
from unfolded.system.frames import MultiUserObservation


def calibrate_capture(config: Config, keys: list[str]) -> None:
    require(config["input"] is not None, "calibrate=true needs input=FILE: a capture with surveyed_positions.")
    path, folder = as_path("input", str(config["input"])), config["output_dir"]
    stored, described, drawn = (folder / f"calibration.{suffix}" for suffix in ("npz", "txt", "png"))
    if not config["overwrite"]:
        refuse_overwrite(stored, described, drawn)
    capture, truth = read_capture(path, scenario_of(config, None))
    require(isinstance(capture, MultiUserObservation), "input holds frames of the fixed site. Calibrate on the users'.")
    assert isinstance(capture, MultiUserObservation)

    arrays, options = read_arrays(path, ("surveyed_positions", "survey_error")), {}
    if "surveyed_positions" in arrays:
        sizes = dict(zip("BK3", (*capture.pilots.shape[:2], 3), strict=True))
        surveyed = np.array(conform(arrays, {"surveyed_positions": "BK3"}, sizes)["surveyed_positions"])
    else:
        need = "Add it as [B, K, 3] in metres, with NaN where a position is unknown."
        require(truth.positions is not None, f"{path.name} has no array surveyed_positions. {need} {contents(path)}")
        assert truth.positions is not None
        notify("The capture has no surveyed_positions, so all its true_positions count as surveyed.")
        surveyed = truth.positions.numpy()
    if "survey_error" in arrays:
        require(arrays["survey_error"].size == 1, "survey_error must be one standard deviation, in metres.")
        options["survey_error"] = arrays["survey_error"].item()

    capture = cast(capture, check_precision(capture_precision(config, keys)), check_device(config["device"]))
    found = calibrate(capture, surveyed, progress=True, **options)
    found.save(stored, config["overwrite"])
    write_text(described, f"{found}\n")
    with atomic_write(drawn) as file:
        plot_calibration(found).savefig(file, format="png")
    print(f"{found}\nFigure: {drawn}\nTo apply it, add {as_option('calibration', stored)}")
