"""Fonts for names that matplotlib's own cannot draw, such as Chinese and Japanese ones."""

from functools import cache
from typing import TYPE_CHECKING

from vmlmm._study.notes import Notes
from vmlmm._utils.wording import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_FONT = "no font that matplotlib knows can draw"


def legible(figure: "Figure") -> "Figure":
    """Give each text the installed fonts that its characters need, and warn of those that have none."""
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    boxed = []
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        lacking = set(text.get_text()) - _characters(findfont(text.get_fontproperties()))
        families = [_family_with(character) for character in sorted(lacking)]
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, families)])))
        if None in families:
            boxed.append(text.get_text())
    if boxed:
        Notes().warn(
            f"{NO_FONT} {listing(dict.fromkeys(boxed), 3)}, so the figure shows boxes: install one such as "
            "Noto Sans CJK and delete matplotlib's font cache, or write the figures as svg"
        )
    return figure


@cache
def _characters(path: str) -> frozenset[str]:
    from matplotlib.font_manager import get_font

    try:
        return frozenset(map(chr, get_font(path).get_charmap()))
    except (OSError, RuntimeError):  # matplotlib's list of fonts outlives their files
        return frozenset()


def _family_with(character: str) -> str | None:
    from matplotlib.font_manager import fontManager

    # "Last Resort" has every character, as a box.
    fonts = [font for font in fontManager.ttflist if "lastresort" not in font.name.lower().replace(" ", "")]
    upright = [font for font in fonts if font.style == "normal" and font.weight in (400, 500, "normal")]
    upright.sort(key=lambda font: ("Sans" not in font.name, "Mono" in font.name, font.name))
    return next((font.name for font in upright if character in _characters(font.fname)), None)
