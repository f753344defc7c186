"""The two pipelines and their stages. `make_receiver` assembles the presets."""

from unfolded.receivers.fixed_site.detect import LemmaDetect, SoftDetect
from unfolded.receivers.fixed_site.grid import GridSbl
from unfolded.receivers.fixed_site.pipeline import FixedSiteEstimate, FixedSiteReceiver
from unfolded.receivers.fixed_site.refine import EmRefine, JointRefine
from unfolded.receivers.fixed_site.search import GreedySearch
from unfolded.receivers.multi_user.acquire import UampSearch
from unfolded.receivers.multi_user.detect import HardMpa, SoftMpa
from unfolded.receivers.multi_user.locate import ClosedFormLocate, WeightedLocate
from unfolded.receivers.multi_user.pipeline import MultiUserEstimate, MultiUserReceiver
from unfolded.receivers.multi_user.posterior import PosteriorSearch
from unfolded.receivers.multi_user.refine import GaussNewtonRefine, GradientRefine
from unfolded.receivers.presets import make_receiver
from unfolded.receivers.steps import DecayingStep

__all__ = [
    "ClosedFormLocate",
    "DecayingStep",
    "EmRefine",
    "FixedSiteEstimate",
    "FixedSiteReceiver",
    "GaussNewtonRefine",
    "GradientRefine",
    "GreedySearch",
    "GridSbl",
    "HardMpa",
    "JointRefine",
    "LemmaDetect",
    "MultiUserEstimate",
    "MultiUserReceiver",
    "PosteriorSearch",
    "SoftDetect",
    "SoftMpa",
    "UampSearch",
    "WeightedLocate",
    "make_receiver",
]
