"""The one reader of text and YAML files, however an editor or a spreadsheet saved them."""

import codecs
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from unfolded.support.errors import InputError, UnknownName, notify, require

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
# What word processors and web pages put in the place of a space, a minus or a quote.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | {"\u2212": "-"}
)
# A few lines of aliases, each of which repeats the one before, can stand for billions of values.
MAX_REPEATED_VALUES = 10_000
MAX_DEPTH = 32
# A long text counts as one value for each run of this many characters.
_CHARACTERS_PER_VALUE = 100


def read_text(path: Path, verbatim: bool = False, quiet: bool = False) -> str:
    """As `plain_text`, unless `verbatim`. An encoding that had to be guessed gets a note, unless `quiet`."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    encodings = [name for name, marks in _MARKS.items() if content.startswith(marks)]
    if not encodings and b"\0" in content[:64]:
        encodings = ["utf-16-be" if content[:64:2].count(0) > content[1:64:2].count(0) else "utf-16-le"]
    for encoding in encodings[:1] or ("utf-8", "cp1252", "latin-1"):
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if encoding not in ("utf-8", *_MARKS) and not quiet:
            _note_guess(path, text, encoding)
        return text if verbatim else plain_text(text)
    raise InputError(f"{path} is not text. Save it as UTF-8.")


def plain_text(text: str) -> str:
    """With plain newlines, spaces, minus signs and quotes."""
    return re.sub(r"\r+\n?", "\n", text).translate(_LOOKALIKES)


def _note_guess(path: Path, text: str, encoding: str) -> None:
    """A few bytes cannot tell GBK from Cyrillic or Western text, so the user is shown how they came out."""
    lines = [(number, line) for number, line in enumerate(re.split(r"\r*\n|\r", text), 1) if not line.isascii()]
    # A garbled value matters more than a garbled comment.
    for number, line in sorted(lines, key=lambda found: found[1].partition("#")[0].isascii())[:1]:
        word = next(word for word in re.split(r"[ \t,;]", line) if not word.isascii())
        name = "Windows-1252" if encoding == "cp1252" else encoding.upper()
        notify(
            f"{path} is not UTF-8, so its encoding was guessed to be {name}. Line {number} then has {word[:30]!r}. "
            "If that is garbled, save the file as UTF-8."
        )


def check_expansion(root: Any, parts: Callable[[Any], Iterable[Any]], text: Callable[[Any], Any], what: str) -> None:
    """Refuses a document that would be too large with its references written out, without writing them out.

    `parts` gives what a node holds or refers to, `text` gives its value, and `what` names the references.
    """
    # By a node's id: its expanded size and its depth, or None while its own parts are being counted.
    counted: dict[int, tuple[int, int] | None] = {}
    written = 0
    too_deep = f"values are nested more than {MAX_DEPTH} deep. Write them with fewer levels."

    def count(node: Any, level: int) -> tuple[int, int]:
        nonlocal written
        if id(node) not in counted:
            require(level <= MAX_DEPTH, too_deep)
            counted[id(node)] = None
            own = 1 + (len(value) // _CHARACTERS_PER_VALUE if isinstance(value := text(node), str) else 0)
            written += own
            inner = [count(part, level + 1) for part in parts(node)]
            counted[id(node)] = own + sum(size for size, _ in inner), 1 + max((depth for _, depth in inner), default=0)
        if (found := counted[id(node)]) is None:
            raise InputError(f"{what} go in a circle, so a value would hold itself. Write the value out.")
        return found

    size, depth = count(root, 1)
    require(depth <= MAX_DEPTH, too_deep)
    require(
        size - written <= MAX_REPEATED_VALUES,
        f"{what} repeat {size - written:,} values, and the limit is {MAX_REPEATED_VALUES:,}. Nest fewer of them.",
    )


class _Loader(yaml.SafeLoader):
    """Reads numbers as YAML 1.2 and Hydra do, keeps dates as text, and refuses a repeated key."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [(tag, form) for tag, form in resolvers if not tag.endswith((":timestamp", ":int", ":float"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_document(self, node: Any) -> Any:
        check_expansion(node, _parts_of_node, lambda each: each.value, "aliases")
        return super().construct_document(node)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            name, line = str(key.value), key.start_mark.line + 1
            require(
                name not in lines or name == "<<",
                f"line {line}: {name!r} is repeated from line {lines.get(name)}. "
                "Remove one, or put a dash before it if it starts a new item of a list.",
            )
            lines[name] = line
        return super().construct_mapping(node, deep)


def _parts_of_node(node: Any) -> list[Any]:
    if isinstance(node, yaml.MappingNode):
        return [part for pair in node.value for part in pair]
    return node.value if isinstance(node, yaml.SequenceNode) else []


_Loader.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"^[-+]?\d+(_\d+)*$"), list("-+0123456789"))
_Loader.add_constructor("tag:yaml.org,2002:int", lambda loader, node: int(node.value))
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|\.?(inf|Inf|INF)|\.(nan|NaN|NAN))$"),
    list("-+0123456789.iI"),
)
_Loader.add_constructor("tag:yaml.org,2002:float", lambda loader, node: float(re.sub(r"\.(?=[iInN])", "", node.value)))


def _yaml_text(path: Path) -> str:
    # YAML allows no tab, with which editors indent and spreadsheets pad, and no control code.
    return re.sub(r"[\x7f-\x9f]", "?", read_text(path)).expandtabs(2)


def read_yaml(path: Path, may_be_empty: bool = False) -> dict[str, Any]:
    text = _yaml_text(path)
    try:
        content = yaml.load(text, _Loader)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{path}{line} is not readable as YAML: {error.problem}. Check its indents and brackets."
        ) from None
    except (RecursionError, ValueError, yaml.YAMLError):
        raise InputError(f"{path} is not readable as YAML. Save it as plain text.") from None
    require(isinstance(content, dict) or (may_be_empty and content is None), f"{path} must hold `name: value` lines.")
    return content or {}


def line_of(path: Path, name: str) -> int | None:
    """Where `name` first stands in a YAML file, as a key or a value."""
    tokens = yaml.scan(_yaml_text(path), _Loader)
    return next((token.start_mark.line + 1 for token in tokens if getattr(token, "value", None) == name), None)


def line_of_entry(path: Path, name: str, item: int, entry: int) -> int:
    """Of the `entry`-th key in the `item`-th map of the list `name`."""
    document = yaml.compose(_yaml_text(path), _Loader)
    items = next(value for key, value in document.value if key.value == name)
    keys = [key for key, _ in items.value[item].value]
    return int(keys[min(entry, len(keys) - 1)].start_mark.line) + 1


@contextmanager
def naming_lines(paths: Collection[Path]) -> Iterator[None]:
    """Adds the file and the line to the error about a name that stands in one of `paths`."""
    try:
        yield
    except UnknownName as error:
        for path in paths:
            if (line := line_of(path, error.name)) is not None:
                raise InputError(f"{path}, line {line}: {error}") from None
        raise
