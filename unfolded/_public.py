"""The public names, which `unfolded` hands out once one is asked for."""

# ruff: noqa: F401
from unfolded.calibration.result import Calibration, load_calibration
from unfolded.calibration.walk import calibrate
from unfolded.data.captures import load_capture, save_capture
from unfolded.data.codebooks import load_codebook, save_codebook
from unfolded.data.scenarios import load_scenario
from unfolded.data.sionna import save_sionna_paths
from unfolded.design import PhaseNetwork, design_phases, place_ris
from unfolded.design.codebook import LearnedCodebook, design_codebook
from unfolded.design.pilots import PilotDesign
from unfolded.diagnosis.run import diagnose
from unfolded.receivers import Tracker, make_receiver
from unfolded.receivers.stage import Stage
from unfolded.reports.rows import load_results
from unfolded.solvers.loop import Solver, Status
from unfolded.solvers.schedule import Schedule
from unfolded.solvers.scma.epa import ScmaEpa
from unfolded.solvers.scma.likelihoods import ClippedLikelihood, LearnedLikelihood, Likelihood
from unfolded.solvers.scma.ml import ScmaMl
from unfolded.solvers.scma.mpa import ScmaMpa
from unfolded.solvers.sparse.amp import Amp
from unfolded.solvers.sparse.channel import ChannelEstimator
from unfolded.solvers.sparse.fista import Fista
from unfolded.solvers.sparse.omp import Omp
from unfolded.solvers.sparse.operators import Operator, UnitaryForm
from unfolded.solvers.sparse.sbl_em import SblEm
from unfolded.solvers.sparse.structured import Kronecker, PartialFourier
from unfolded.solvers.sparse.uamp_sbl import UampSbl
from unfolded.solvers.sparse.vamp import Vamp
from unfolded.solvers.sparse.variance_updates import ConvolutionalUpdate, MacKayUpdate, NeighbourAverage, VarianceUpdate
from unfolded.support.errors import InputError
from unfolded.system.bound_map import position_bound_map
from unfolded.system.bounds import fixed_site_bound, multi_user_bound
from unfolded.system.frames import FixedSiteObservation, MultiUserObservation
from unfolded.system.motion import simulate_walk, tracking_bound
from unfolded.system.scenario import Scenario
from unfolded.system.simulate import simulate_fixed_site, simulate_multi_user
from unfolded.tasks import make_task
from unfolded.tasks.base import Batch, Task
from unfolded.tasks.metrics import Metric
from unfolded.training.checkpoints import load_model, save_model
