"""Chooses the RISs' phases, and where the RISs hang."""

from unfolded.design.network import PhaseNetwork
from unfolded.design.phases import design_phases
from unfolded.design.placement import place_ris

__all__ = ["PhaseNetwork", "design_phases", "place_ris"]
