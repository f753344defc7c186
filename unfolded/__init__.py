"""Deep-unfolded Bayesian receivers for double-RIS sensing and communication.

The public interface is what this module and `unfolded.receivers` list in `__all__`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from unfolded.data.captures import load_capture, save_capture
from unfolded.data.codebooks import load_codebook
from unfolded.data.scenarios import load_scenario
from unfolded.data.sionna import save_sionna_paths
from unfolded.errors import InputError
from unfolded.evaluation.bound_map import position_bound_map
from unfolded.evaluation.bounds import fixed_site_bound, multi_user_bound
from unfolded.evaluation.tasks import make_task
from unfolded.receivers import make_receiver
from unfolded.solvers.loop import Solver, Status
from unfolded.solvers.mpa import ScmaMpa
from unfolded.solvers.operators import Operator
from unfolded.solvers.sbl_em import SblEm
from unfolded.solvers.schedule import Schedule
from unfolded.solvers.uamp_sbl import UampSbl
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation
from unfolded.system.scenario import Scenario
from unfolded.system.simulate import simulate_fixed_site, simulate_multi_user
from unfolded.training.checkpoints import load_model

if TYPE_CHECKING:
    from unfolded.evaluation.run import evaluate
    from unfolded.training.run import train

__all__ = [
    "FixedSiteObservation",
    "InputError",
    "MultiUserObservation",
    "Operator",
    "SblEm",
    "Scenario",
    "Schedule",
    "ScmaMpa",
    "Solver",
    "Status",
    "UampSbl",
    "evaluate",
    "fixed_site_bound",
    "load_capture",
    "load_codebook",
    "load_model",
    "load_scenario",
    "make_receiver",
    "make_task",
    "multi_user_bound",
    "position_bound_map",
    "save_capture",
    "save_sionna_paths",
    "simulate_fixed_site",
    "simulate_multi_user",
    "train",
]

# These bring in Lightning and matplotlib, which a plain `import unfolded` should not pay for.
_ON_DEMAND = {"evaluate": "unfolded.evaluation.run", "train": "unfolded.training.run"}


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'unfolded' has no attribute {name!r}")
    return getattr(importlib.import_module(_ON_DEMAND[name]), name)
