"""Charts as images inside the page. Users' names stand in captions and legends, which are HTML, never in an image."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcocp.output.report.curves import Curve

# Okabe and Ito's colours, which stay apart for the colour-blind.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
GREY = "#555555"
FAINT = "#b4bac1"
WIDTH = 4.4  # inches: about a phone's screen, and half a printed page


@dataclass(frozen=True)
class Line:
    """A curve with its look and its entry in the legend."""

    label: str
    curve: Curve
    colour: str = COLOURS[0]
    style: str = "solid"  # or "dashed" or "dotted", which CSS and matplotlib both know; or "none", for dots
    error: float = 0.0  # half the width of a band around it
    band: tuple[Curve, Curve] | None = None  # from low to high, over uncertain data


@dataclass(frozen=True)
class Image:
    """A figure of the page, whose address holds the picture itself."""

    caption: str
    address: str
    legend: Sequence[Line] = ()


def data_address(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def canvas(height: float = 2.6) -> tuple[Figure, Any]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(useOffset=False, scilimits=(-3, 5))
    return figure, axes


def saved(figure: Figure, cropped: bool = False) -> str:
    content = io.BytesIO()
    # With a fixed salt, the same results give the same page.
    with rc_context({"svg.hashsalt": "hpcocp", "savefig.bbox": "tight" if cropped else None}):
        figure.savefig(content, format="svg", dpi=180, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return data_address(content.getvalue(), "svg+xml")


def chart(
    caption: str, lines: Sequence[Line], x: str, y: str, counts: bool = False, logarithmic: bool = False
) -> Image:
    """With `counts`, the x axis has whole numbers."""
    figure, axes = canvas()
    for line in lines:
        values = np.where(np.isfinite(line.curve.y) & ((line.curve.y > 0) | (not logarithmic)), line.curve.y, np.nan)
        dots = line.style == "solid" and len(values) <= (40 if counts else 1)
        pen = {"color": line.colour, "linestyle": line.style, "linewidth": 1.6 if line.style == "solid" else 1.1}
        marker = "o" if dots or line.style == "none" else ""
        axes.plot(line.curve.x, values, marker=marker, markersize=4 if dots else 2, **pen)
        if line.error:
            band = (values - line.error, values + line.error)
            axes.fill_between(line.curve.x, *band, color=line.colour, alpha=0.2, linewidth=0)
        if line.band:
            low, high = line.band
            outline = np.r_[low.x, high.x[::-1]], np.r_[low.y, high.y[::-1]]
            axes.fill(*outline, color=line.colour, alpha=0.2, linewidth=0)
    axes.set(xlabel=x, ylabel=y)
    if logarithmic:
        axes.set_yscale("log")
    if counts:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.25)
    return Image(caption, saved(figure), lines)
