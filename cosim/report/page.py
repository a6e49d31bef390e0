"""One self-contained HTML page of text, figures and tables."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from numpy.typing import ArrayLike

from cosim import __version__

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

Figure = dict[str, Any]
"""Plotly's own form: `data` and `layout`."""


@dataclass
class Section:
    title: str
    note: str = ""
    figure: Figure | None = None
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = field(default_factory=list)
    code: str = ""


def label(text: str) -> str:
    """Plotly reads tags and templates in its labels; users' names must not become those."""
    return html.escape(text, quote=False).replace("%{", "%&#123;")


def cell(value: object) -> str:
    return (f"{value:.5g}" if value == value else "") if isinstance(value, float) else str(value)


def numbers(values: ArrayLike, digits: int = 7) -> list[float | None]:
    """For JSON: short, and with gaps in place of NaN."""
    return [float(f"{x:.{digits}g}") if x == x else None for x in np.ravel(values).tolist()]


def figure(data: list[dict[str, Any]], x_title: str, y_title: str, **layout: Any) -> Figure:
    base: dict[str, Any] = {
        "height": 400,
        "margin": {"l": 70, "r": 20, "t": 30, "b": 50},
        "font": {"family": "system-ui, sans-serif", "size": 13},
        "colorway": COLOURS,
        "hovermode": "closest",
    }
    for axis, title in (("xaxis", x_title), ("yaxis", y_title)):
        style = {"title": {"text": title}, "gridcolor": "#eeeeee", "zeroline": False}
        base[axis] = style | {"automargin": True} | layout.pop(axis, {})
    return {"data": data, "layout": base | layout}


def render_page(
    title: str, tone: str, lead: Sequence[str], cautions: Sequence[str], sections: Sequence[Section]
) -> str:
    """`lead` opens the page, in a box whose colour `tone` (a verdict) sets."""
    environment = Environment(
        loader=PackageLoader("cosim.report", "."), autoescape=True, undefined=StrictUndefined
    )
    plotly = resources.files("plotly") / "package_data" / "plotly.min.js"
    return environment.get_template("page.html.j2").render(
        title=title,
        tone=tone,
        lead=lead,
        cautions=cautions,
        sections=sections,
        version=__version__,
        plotly=plotly.read_text(encoding="utf-8"),
    )
