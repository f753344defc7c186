"""Deep-unfolded Bayesian receivers for double-RIS sensing and communication.

The public interface is what this module and `unfolded.receivers` list in `__all__`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from unfolded._public import (
        Amp,
        Batch,
        Calibration,
        ChannelEstimator,
        ClippedLikelihood,
        ConvolutionalUpdate,
        Fista,
        FixedSiteObservation,
        InputError,
        Kronecker,
        LearnedCodebook,
        LearnedLikelihood,
        Likelihood,
        MacKayUpdate,
        Metric,
        MultiUserObservation,
        NeighbourAverage,
        Omp,
        Operator,
        PartialFourier,
        PhaseNetwork,
        PilotDesign,
        SblEm,
        Scenario,
        Schedule,
        ScmaEpa,
        ScmaMl,
        ScmaMpa,
        Solver,
        Stage,
        Status,
        Task,
        Tracker,
        UampSbl,
        UnitaryForm,
        Vamp,
        VarianceUpdate,
        calibrate,
        design_codebook,
        design_phases,
        diagnose,
        fixed_site_bound,
        load_calibration,
        load_capture,
        load_codebook,
        load_model,
        load_results,
        load_scenario,
        make_receiver,
        make_task,
        multi_user_bound,
        place_ris,
        position_bound_map,
        save_capture,
        save_codebook,
        save_model,
        save_sionna_paths,
        simulate_fixed_site,
        simulate_multi_user,
        simulate_walk,
        tracking_bound,
    )
    from unfolded.evaluating import evaluate
    from unfolded.reports.plots import plot_calibration, plot_results, plot_scene, plot_schedules
    from unfolded.reports.priors import plot_prior
    from unfolded.reports.tracks import plot_tracks
    from unfolded.training.data import TaskDataModule
    from unfolded.training.module import TrainingModule
    from unfolded.training.run import train

__version__ = "0.2.0"

__all__ = [
    "Amp",
    "Batch",
    "Calibration",
    "ChannelEstimator",
    "ClippedLikelihood",
    "ConvolutionalUpdate",
    "Fista",
    "FixedSiteObservation",
    "InputError",
    "Kronecker",
    "LearnedCodebook",
    "LearnedLikelihood",
    "Likelihood",
    "MacKayUpdate",
    "Metric",
    "MultiUserObservation",
    "NeighbourAverage",
    "Omp",
    "Operator",
    "PartialFourier",
    "PhaseNetwork",
    "PilotDesign",
    "SblEm",
    "Scenario",
    "Schedule",
    "ScmaEpa",
    "ScmaMl",
    "ScmaMpa",
    "Solver",
    "Stage",
    "Status",
    "Task",
    "TaskDataModule",
    "Tracker",
    "TrainingModule",
    "UampSbl",
    "UnitaryForm",
    "Vamp",
    "VarianceUpdate",
    "calibrate",
    "design_codebook",
    "design_phases",
    "diagnose",
    "evaluate",
    "fixed_site_bound",
    "load_calibration",
    "load_capture",
    "load_codebook",
    "load_model",
    "load_results",
    "load_scenario",
    "make_receiver",
    "make_task",
    "multi_user_bound",
    "place_ris",
    "plot_calibration",
    "plot_prior",
    "plot_results",
    "plot_scene",
    "plot_schedules",
    "plot_tracks",
    "position_bound_map",
    "save_capture",
    "save_codebook",
    "save_model",
    "save_sionna_paths",
    "simulate_fixed_site",
    "simulate_multi_user",
    "simulate_walk",
    "tracking_bound",
    "train",
]

# These bring in Lightning and matplotlib, which the other names should not pay for.
_ON_DEMAND = {
    "evaluate": "unfolded.evaluating",
    "train": "unfolded.training.run",
    "TrainingModule": "unfolded.training.module",
    "TaskDataModule": "unfolded.training.data",
    "plot_calibration": "unfolded.reports.plots",
    "plot_scene": "unfolded.reports.plots",
    "plot_results": "unfolded.reports.plots",
    "plot_schedules": "unfolded.reports.plots",
    "plot_prior": "unfolded.reports.priors",
    "plot_tracks": "unfolded.reports.tracks",
}


def __getattr__(name: str) -> Any:
    """Nothing is imported until it is used, so that a command can answer `--help` before torch has loaded."""
    if not name.startswith("__"):
        home = importlib.import_module(_ON_DEMAND.get(name, "unfolded._public"))
        if name in __all__:
            globals()[name] = getattr(home, name)
    if name not in globals():
        raise AttributeError(f"module 'unfolded' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
