"""Composes a configuration as Hydra is about to, so that it can be checked before Hydra acts on it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded.cli.config_files import register
from unfolded.cli.file_code import check_search_path
from unfolded.support.errors import InputError
from unfolded.support.files import shipped
from unfolded.support.text import check_expansion

Config = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """Where a command's configuration comes from: Hydra's --config-name, --config-path and --config-dir."""

    name: str
    home: Path | None = None
    folder: Path | None = None

    @property
    def flags(self) -> list[str]:
        given = {"name": self.name, "path": self.home, "dir": self.folder}
        return [f"--config-{flag}={value}" for flag, value in given.items() if value is not None]

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """With the `hydra` node. Where an override lists several values, it is left out, as a sweep leaves it out."""
        with self._hydra() as hydra:
            if (self.home or self.folder) and not any(each.startswith("hydra.searchpath=") for each in overrides):
                primary = hydra.config_loader.repository.load_config(self.name)
                check_search_path(primary and primary.config)
            try:
                composed = hydra.compose_config(self.name, list(overrides), RunMode.MULTIRUN)
            except RecursionError:
                raise InputError("The `defaults` of the config files include each other. Remove one.") from None
        _check_interpolations(OmegaConf.to_container(composed))
        return composed

    def load(self, overrides: Sequence[str]) -> Config:
        return to_plain(self.compose(overrides))

    @contextmanager
    def _hydra(self) -> Iterator[Any]:
        register()
        version.setbase("1.3")
        search = create_config_search_path(str(self.home or shipped("configs")))
        if self.folder is not None:
            search.prepend("command-line", f"file://{self.folder}", SearchPathQuery(provider="schema"))
        hydra = Hydra.create_main_hydra2("unfolded", search)
        try:
            yield hydra
        finally:
            GlobalHydra.instance().clear()


def to_plain(config: DictConfig) -> Config:
    """Without the `hydra` node."""
    _check_interpolations(OmegaConf.to_container(config))
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return {str(key): value for key, value in dict(OmegaConf.to_container(own, resolve=True) or {}).items()}  # type: ignore[arg-type]


def _check_interpolations(unresolved: Any) -> None:
    """`${name}` can multiply values as an alias can."""
    # Each place once, since sizes are counted by the identity of these paths.
    places: dict[tuple[str, ...], tuple[str, ...]] = {}

    def value_at(place: tuple[str, ...]) -> Any:
        node = unresolved
        for key in place:
            is_item = isinstance(node, list) and key.isdigit() and int(key) < len(node)
            node = node[int(key)] if is_item else node.get(key) if isinstance(node, dict) else None
        return node

    def parts(place: tuple[str, ...]) -> list[tuple[str, ...]]:
        value, found = value_at(place), []
        if isinstance(value, dict | list):
            found = [(*place, str(key)) for key in (value if isinstance(value, dict) else range(len(value)))]
        elif isinstance(value, str):
            for dots, path in re.findall(r"(?<!\\)\$\{(?:oc\.select:)? *(\.*)([\w.\[\]-]+) *[,}]", value):
                found.append((*(place[: -len(dots)] if dots else ()), *re.findall(r"[\w-]+", path)))
        return [places.setdefault(each, each) for each in found]

    check_expansion((), parts, value_at, "The configuration's ${...} references")
