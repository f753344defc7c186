"""Named receivers. The files in configs/receiver define them, for Python and the command line alike."""

from collections.abc import Mapping
from typing import Any

from unfolded.solvers.component import Description, build
from unfolded.support.errors import check_choice, require
from unfolded.support.files import find, shipped
from unfolded.support.text import naming_lines, read_yaml

KINDS = ("multi_user", "fixed_site")


def make_receiver(preset: str = "refined", kind: str = "multi_user", **options: Any) -> Any:
    """The `paper` or `refined` receiver of a `kind`, "multi_user" or "fixed_site".

    An option replaces the preset's. A stage takes a module, a list of modules, or a dict of the options to change:
    `make_receiver("paper", iterations=5, acquire={"iterations": 10}, locate=WeightedLocate())`.
    """
    path = find("receiver", preset, shipped("configs") / "receiver", ".yaml")
    presets = read_yaml(path)
    require(check_choice("receiver kind", kind, KINDS) in presets, f"receiver {preset} has no `{kind}` section.")
    with naming_lines([] if options else [path]):
        for key in presets:
            check_choice("key of a receiver", key, ("name", *KINDS))
        return build(overlay(presets[kind], options))


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Description:
    """`base` with nested `changes`. A change that names another `type` replaces its stage whole."""
    merged = dict(base)
    for key, value in changes.items():
        old = base.get(key)
        if isinstance(old, Mapping) and isinstance(value, Mapping) and value.get("type") in (None, old.get("type")):
            value = overlay(old, value)
        merged[key] = value
    return merged
