"""Users' labels in a finished figure: room for the long ones, and a font for those in other scripts."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from matplotlib import font_manager, ticker

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.report.figures.drawing import CUT

# What the fixed margins of a figure have room for.
_LINES = 2
_TICK_CHARACTERS = 14
# A map keeps its shape, so its margins settle only over a few passes.
_LAYOUT_PASSES = 3


def _ticks(axes: Any) -> list[Any]:
    return axes.get_yticklabels() if isinstance(axes.yaxis.get_major_locator(), ticker.FixedLocator) else []


def _texts(figure: Any) -> Iterator[Any]:
    for axes in figure.axes:
        yield from (axes.title, axes.xaxis.label, axes.yaxis.label, *_ticks(axes), *axes.texts)
    for legend in filter(None, [*figure.legends, *(axes.get_legend() for axes in figure.axes)]):
        yield from legend.get_texts()


@functools.cache
def _characters_of(family: str) -> frozenset[str]:
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # the list of fonts may be older than a removal
        path = font_manager.findfont(font_manager.FontProperties(family=[family]), fallback_to_default=False)
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    return frozenset()


def _missing(text: Any) -> set[str]:
    unusual = {character for character in text.get_text() if not character.isascii()}
    return unusual and unusual.difference(*map(_characters_of, text.get_fontfamily()))


def _add_fonts(text: Any) -> None:
    # Last Resort has a box for every character, and the cm and STIX fonts keep other shapes in the letters' places.
    usable = (font.name for font in font_manager.fontManager.ttflist if (font.weight, font.style) == (400, "normal"))
    for family in sorted({name for name in usable if not name.startswith(("Last Resort", "cm", "STIXNon"))}):
        if not (missing := _missing(text)):
            return
        if missing & _characters_of(family):
            text.set_fontfamily([*text.get_fontfamily(), family])


def make_legible(figure: Any) -> None:
    texts, ticks = list(_texts(figure)), [tick.get_text() for axes in figure.axes for tick in _ticks(axes)]
    for text in filter(_missing, texts):
        _add_fonts(text)
    tall = any(text.get_text().count("\n") >= _LINES for text in texts)
    if tall or any(len(line) > _TICK_CHARACTERS for tick in ticks for line in tick.split("\n")):
        figure.set_layout_engine("tight")  # the constrained one cannot take on colour bars that are already there
        for _ in range(_LAYOUT_PASSES):
            figure.draw_without_rendering()


def illegible(figure: Any) -> Iterator[Doubt]:
    """What is still not drawn as it was written."""
    for text in _texts(figure):
        shown = text.get_text().replace("\n", " ").replace(r"\$", "$")
        if missing := _missing(text):
            yield Doubt(
                Kind.FILES,
                "labels",
                f"labels: no font that matplotlib knows has {''.join(sorted(missing))[:20]}, so the plots show boxes "
                "there. Install one, such as Noto Sans CJK, and delete matplotlib's fontlist cache.",
            )
        if CUT in shown:
            yield Doubt(Kind.FILES, "labels", f"labels: a plot has no room for all of '{shown}'. Shorten it.")
