"""The two pipelines and their stages. `make_receiver` assembles the presets."""

from unfolded.receivers.baselines.costly import MlDetect, SblSearch
from unfolded.receivers.baselines.links import FixedSitePilotsOnly, MultiUserPilotsOnly, StaticLink
from unfolded.receivers.baselines.stages import GridOmp, GridUamp, SingleUserDetect, StayOnGrid
from unfolded.receivers.fixed_site.detect import LemmaDetect, SoftDetect
from unfolded.receivers.fixed_site.disturbances import SiteDisturbances
from unfolded.receivers.fixed_site.grid import GridSbl
from unfolded.receivers.fixed_site.pipeline import FixedSiteEstimate, FixedSiteReceiver
from unfolded.receivers.fixed_site.refine import EmRefine, JointRefine
from unfolded.receivers.fixed_site.search import GreedySearch
from unfolded.receivers.fixed_site.state import FixedSiteState
from unfolded.receivers.multi_user.acquire import UampSearch
from unfolded.receivers.multi_user.calibration import ElementCalibration
from unfolded.receivers.multi_user.detect import HardMpa, SoftMpa
from unfolded.receivers.multi_user.disturbances import Disturbances
from unfolded.receivers.multi_user.locate import ClosedFormLocate, WeightedLocate
from unfolded.receivers.multi_user.pipeline import MultiUserEstimate, MultiUserReceiver
from unfolded.receivers.multi_user.posterior import PosteriorSearch
from unfolded.receivers.multi_user.reason import Reason
from unfolded.receivers.multi_user.refine import GaussNewtonRefine, GradientRefine
from unfolded.receivers.multi_user.reflections import Reflections
from unfolded.receivers.multi_user.state import MultiUserState
from unfolded.receivers.presets import make_receiver
from unfolded.receivers.steps import DecayingStep
from unfolded.receivers.tracker import TrackedEstimate, Tracker

__all__ = [
    "ClosedFormLocate",
    "DecayingStep",
    "Disturbances",
    "ElementCalibration",
    "EmRefine",
    "FixedSiteEstimate",
    "FixedSitePilotsOnly",
    "FixedSiteReceiver",
    "FixedSiteState",
    "GaussNewtonRefine",
    "GradientRefine",
    "GreedySearch",
    "GridOmp",
    "GridSbl",
    "GridUamp",
    "HardMpa",
    "JointRefine",
    "LemmaDetect",
    "MlDetect",
    "MultiUserEstimate",
    "MultiUserPilotsOnly",
    "MultiUserReceiver",
    "MultiUserState",
    "PosteriorSearch",
    "Reason",
    "Reflections",
    "SblSearch",
    "SingleUserDetect",
    "SiteDisturbances",
    "SoftDetect",
    "SoftMpa",
    "StaticLink",
    "StayOnGrid",
    "TrackedEstimate",
    "Tracker",
    "UampSearch",
    "WeightedLocate",
    "make_receiver",
]
