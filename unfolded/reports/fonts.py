"""Finds installed fonts for the letters that matplotlib's own lacks, such as Chinese ones."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from matplotlib import font_manager, ft2font
from matplotlib.figure import Figure
from matplotlib.text import Text

from unfolded.support.errors import notify


@contextmanager
def fonts_for_every_letter(figure: Figure) -> Iterator[None]:
    """While `figure` is drawn. Letters that no font has get one note, in place of a warning for each."""
    has_boxes = False
    for text in (text for text in figure.findobj(Text) if not text.get_text().isascii()):
        font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        letters = {ord(letter) for letter in text.get_text() if letter.isprintable()}
        families, missing = _fallbacks(frozenset(letters - font.get_charmap().keys()))
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
        has_boxes |= bool(missing)
    if has_boxes:
        notify(
            "No installed font has all the letters of your names, so the figures show boxes for some. Install one "
            "that has them, such as Noto Sans CJK for Chinese, and draw again with redraw=true."
        )
    with warnings.catch_warnings():
        if has_boxes:
            warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield


@cache
def _fallbacks(letters: frozenset[int]) -> tuple[list[str], frozenset[int]]:
    """The font families that have some of the `letters`, and the letters that none has."""
    families = []
    # Matplotlib's own list of fonts is cached on disk, and lacks those that were installed later.
    paths = font_manager.findSystemFonts() if letters else []
    for path in sorted(paths, key=lambda path: ("regular" not in path.lower(), "sans" not in path.lower(), path)):
        try:
            font = ft2font.FT2Font(path)
            found = {letter for letter in letters if font.get_char_index(letter)}
            # A font of last resort claims every letter, and draws a box for it.
            if found and "lastresort" not in font.family_name.lower().replace(" ", ""):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                letters -= found
        except (OSError, RuntimeError):  # a damaged font, or one of bitmaps
            continue
        if not letters:
            break
    return families, letters
