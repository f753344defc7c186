"""How a report presents its methods: each one's algorithm and size, and rivals that came out the same."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import nn

from unfolded.reports.definitions import RECEIVERS, RIVALS
from unfolded.reports.rows import LAYER, Row
from unfolded.reports.tables import distinct, quoted
from unfolded.support.runtime import uncompiled
from unfolded.tasks.metrics import SECONDS

# A label that begins so says how a method was made, but not what it is.
_GENERIC = ("unfolded", "untrained", "trained", "learned", "classical", "tuned")
# An unfolded solver with its classical constants rounds differently from the classical one.
ROUNDING = 1e-4


def model_facts(model: Any) -> dict[str, Any]:
    """What run.json records of a method beside the plan. Nothing is known of a function."""
    if not isinstance(model := uncompiled(model), nn.Module):
        return {}
    parts = list(model.modules())
    receivers = (RECEIVERS[name][0] for part in parts if (name := type(part).__name__) in RECEIVERS)
    own = getattr(model, "algorithm", None)
    # Not `parameters()`, which would switch a loaded model's gradients on.
    weights = {x for part in parts for x in part._parameters.values() if x is not None and not nn.parameter.is_lazy(x)}
    return {
        "algorithm": own if isinstance(own, str) else next(receivers, type(model).__name__),
        "parameters": sum(x.numel() * (2 if x.is_complex() else 1) for x in weights),
    }


def parameter_counts(run: Mapping[str, Any]) -> dict[str, int]:
    return {label: facts["parameters"] for label, facts in run.get("models", {}).items() if facts}


def display_names(run: Mapping[str, Any]) -> dict[str, str]:
    """Such as "UAMP-SBL, unfolded" for the label "unfolded". A label that the user has made up is left out."""
    return {
        label: f"{facts['algorithm']}, {label}"
        for label, facts in run.get("models", {}).items()
        if facts and label.partition(",")[0] in _GENERIC and facts["algorithm"] not in label
    }


def repeated_rivals(rows: Sequence[Row]) -> dict[str, str]:
    """For each rival whose every score but its time is that of an earlier one, the label of that one."""
    scores: dict[str, dict[tuple[str, str, str], tuple[float, float, float]]] = {}
    for row in rows:
        if row.method in RIVALS and row.axis != LAYER and row.metric != SECONDS.name:
            scores.setdefault(row.method, {})[row.axis, row.value, row.metric] = row.estimate, row.low, row.high

    def is_same(first: str, second: str) -> bool:
        if scores[first].keys() != scores[second].keys():
            return False
        pairs = np.array([(x, scores[second][key]) for key, x in scores[first].items()])  # [scores, 2, 3]
        return np.allclose(pairs[:, 0], pairs[:, 1], rtol=ROUNDING, atol=0, equal_nan=True)

    # The trained model is what the reader came for, so it never stands for a rival.
    rivals = [label for label in scores if label != "unfolded"]
    firsts = {label: next(other for other in rivals if is_same(other, label)) for label in rivals}
    return {label: first for label, first in firsts.items() if first != label}


def listed_once(rows: Sequence[Row]) -> list[Row]:
    repeated = repeated_rivals(rows)
    return [row for row in rows if row.method not in repeated]


def repeats_in_words(rows: Sequence[Row]) -> str:
    repeated, sentences = repeated_rivals(rows), []
    for first in distinct(repeated.values()):
        others = [label for label, same in repeated.items() if same == first]
        sentences.append(f"{quoted([first])} also stands for {quoted(others)}, which came out the same.")
    return " ".join(sentences)
