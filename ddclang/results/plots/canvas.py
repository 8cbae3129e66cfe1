"""A Matplotlib figure that needs no display. Importing this module needs the `plot` extra."""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from pathlib import Path

import matplotlib
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from ddclang.results.export.table import printable
from ddclang.runtime.files import replacing

# Okabe and Ito's palette, which readers with a colour deficiency can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")


class Picture(Figure):
    """A figure that a notebook shows even though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def picture(draw: Callable[[Figure], None], path: str | os.PathLike[str] | None) -> Figure:
    with matplotlib.rc_context(
        {
            "text.usetex": False,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.formatter.useoffset": False,
            "axes.titlesize": "medium",
            "axes.prop_cycle": f"cycler(color={_COLOURS})",
            "figure.constrained_layout.h_pad": 0.08,
            "figure.constrained_layout.w_pad": 0.08,
            "legend.frameon": False,
            "legend.fontsize": "small",
            "pdf.fonttype": 42,  # journals refuse Type 3 fonts
        }
    ):
        draw(figure := Picture(figsize=(7, 4.5), layout="constrained"))
        for text in figure.findobj(Text):
            if (words := text.get_text()) and not words.startswith(r"$\mathdefault{"):
                # Wrapping measures a text as mathematics whatever `parse_math` says.
                text.set(text=printable(words).replace("$", r"\$"), parse_math=True)
        for artist in figure.findobj(Line2D):  # a name such as `C1` is looked up when it is drawn
            artist.set_color(to_rgba(artist.get_color()))
        if path is not None:
            content = io.BytesIO()  # Matplotlib hides a full disk behind errors of its own
            figure.savefig(content, format=Path(path).suffix[1:].lower(), dpi=200)
            with replacing(path) as scratch:
                scratch.write_bytes(content.getvalue())
    return figure
