"""A Matplotlib figure that needs no display. Importing this module needs the `plot` extra."""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.text import Text

from ddclang.files import replacing
from ddclang.results.table import printable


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
        if path is not None:
            with replacing(path) as scratch:
                figure.savefig(scratch, format=Path(path).suffix[1:].lower(), dpi=150)
    return figure
