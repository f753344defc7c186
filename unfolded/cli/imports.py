"""`imports=`: the user's own modules. Only the command line can name them."""

import importlib
import sys
from pathlib import Path
from typing import Any

from unfolded.support.errors import InputError, require
from unfolded.support.files import as_option
from unfolded.support.plain_modules import offer


def import_modules(names: Any, is_typed: bool) -> None:
    require(isinstance(names, list), f"imports must be a list of modules or .py files, not {names!r}.")
    listed = ",".join(map(str, names))
    require(
        is_typed or not names,
        f"Nothing is imported on a file's word. Pass {as_option('imports', f'[{listed}]')} yourself.",
    )
    for name in map(str, names):
        path = Path(name).expanduser().resolve() if name.endswith(".py") else None
        require(path is None or path.is_file(), f"imports: there is no file {name!r}. Check the path.")
        folder, module = (Path.cwd(), name) if path is None else (path.parent, path.stem)
        if str(folder) not in sys.path:
            sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
        try:
            found = importlib.import_module(module)
        except ModuleNotFoundError as error:
            raise InputError(
                f"imports: there is no module {error.name!r}. Give the path of a .py file, or install it."
            ) from None
        is_that_file = path is None or Path(getattr(found, "__file__", None) or "").resolve() == path
        require(is_that_file, f"imports: another module is called {module} already. Rename {name}.")
        offer(value for value in vars(found).values() if isinstance(value, type))


def module_names(names: list[Any]) -> list[str]:
    """Of the entries of `imports`."""
    return [Path(name).stem if name.endswith(".py") else name for name in map(str, names)]


def function_named(option: str, name: Any, config: dict[str, Any]) -> Any:
    """MODULE.NAME, or NAME alone, in one of the modules of `imports`."""
    for module in module_names(config["imports"]):
        path = str(name).replace(":", ".").removeprefix(f"{module}.").split(".")
        found: Any = sys.modules[module]
        for part in path:
            found = getattr(found, part, None)
        if callable(found):
            return found
    raise InputError(f"{option}: no module of imports has a function {name!r}. Give MODULE.NAME, and imports=[MODULE].")
