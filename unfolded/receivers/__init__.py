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
from unfolded.receivers.multi_user.detect import HardMpa, SoftMpa
from unfolded.receivers.multi_user.direct.stage import Disturbances
from unfolded.receivers.multi_user.element_gains import ElementCalibration
from unfolded.receivers.multi_user.estimate import MultiUserEstimate, Reason
from unfolded.receivers.multi_user.paper.acquire import UampSearch
from unfolded.receivers.multi_user.paper.locate import ClosedFormLocate
from unfolded.receivers.multi_user.paper.refine import GradientRefine
from unfolded.receivers.multi_user.paths.refine import GaussNewtonRefine
from unfolded.receivers.multi_user.paths.reflections import Reflections
from unfolded.receivers.multi_user.pipeline import MultiUserReceiver
from unfolded.receivers.multi_user.position.triangulate import WeightedLocate
from unfolded.receivers.multi_user.search.stage import PosteriorSearch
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
