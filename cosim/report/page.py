"""One self-contained HTML page of text, figures and tables."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from numpy.typing import ArrayLike

from cosim.version import __version__

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

_FIRST_ROWS = 10
_PAPER_PX = 670  # between the margins of A4 and of US Letter

Figure = dict[str, Any]
"""Plotly's own form: `data` and `layout`. With `aspect`, its height shrinks with the page."""
Trace = dict[str, Any]


class Menu(NamedTuple):
    """Chooses among a figure's traces; see `under`."""

    name: str
    options: Sequence[str]
    chosen: int = 0


class Opening(NamedTuple):
    """The first screen."""

    outcome: str
    tone: str = ""
    """pass, fail or neither."""
    remarks: Sequence[tuple[str, str]] = ()
    """Each a tag, such as a finding's severity, and a sentence."""
    subject: str = ""
    details: str = ""
    tables: Sequence["Section"] = ()
    """They come straight after the outcome."""


@dataclass
class Section:
    title: str
    note: str = ""
    figure: Figure | None = None
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = field(default_factory=list)
    code: str = ""
    menus: Sequence[Menu] = ()
    folded: bool = False
    tones: Sequence[str] = ()
    """For each row: fail, warning or nothing. A table that has them is never cut short."""


def under(choices: Sequence[int], traces: Sequence[Trace]) -> list[Trace]:
    """The same traces, shown only while the menus stand at these options."""
    return [trace | {"meta": list(choices)} for trace in traces]


def colour_bar(title: str) -> dict[str, Any]:
    """Below a map, where it takes none of a phone's width."""
    bar = {"title": {"text": title, "side": "top"}, "orientation": "h", "thickness": 10}
    return bar | {"y": 0, "yanchor": "top", "len": 300, "lenmode": "pixels"}


def in_volts(plot: Figure, volts: float | None) -> Figure:
    """A figure of voltages in per unit, where 1 pu is now so many volts."""
    if not volts:
        return plot
    for trace in plot["data"]:
        trace["y"] = numbers(volts * np.array(trace["y"], dtype=float), 6)
        trace |= {
            k: x.replace(".4f} pu", ".1f} V") for k, x in trace.items() if k == "hovertemplate"
        }
    for shape in plot["layout"].get("shapes", ()):
        shape |= {} if "yref" in shape else {key: volts * shape[key] for key in ("y0", "y1")}
    plot["layout"]["yaxis"]["title"]["text"] = "Voltage (V)"
    return plot


def label(text: str) -> str:
    """Plotly reads tags and templates in its labels; users' names must not become those."""
    return html.escape(text, quote=False).replace("%{", "%&#123;")


def cell(value: object) -> str:
    return (f"{value:.5g}" if value == value else "") if isinstance(value, float) else str(value)


def first_finding(findings: str) -> str:
    """Of a stored table's cell, which lists them with the weightiest first."""
    return findings.partition(" | ")[0]


def numbers(values: ArrayLike, digits: int = 7) -> list[float | None]:
    """For JSON: short, and with gaps in place of NaN."""
    return [float(f"{x:.{digits}g}") if x == x else None for x in np.ravel(values).tolist()]


def figure(data: list[Trace], x_title: str, y_title: str, **layout: Any) -> Figure:
    base: dict[str, Any] = {
        "height": 360,
        "margin": {"l": 40, "r": 15, "t": 25, "b": 40},
        "font": {"family": "system-ui, sans-serif", "size": 13},
        "colorway": COLOURS,
        "hovermode": "closest",
        # Above the plot it can wrap, and leaves a phone the whole width.
        "legend": {"orientation": "h", "yanchor": "bottom", "y": 1.01, "traceorder": "normal"},
    }
    if any(note.get("yref") == "paper" for note in layout.get("annotations", ())):
        base["legend"]["y"] = 1.09
    for axis, title in (("xaxis", x_title), ("yaxis", y_title)):
        style = {"title": {"text": title, "standoff": 8}, "gridcolor": "#eeeeee", "zeroline": False}
        base[axis] = style | {"automargin": True} | layout.pop(axis, {})
    return {"data": data, "layout": base | layout}


def render_page(title: str, opening: Opening, sections: Sequence[Section]) -> str:
    environment = Environment(
        loader=PackageLoader("cosim.report", "."), autoescape=True, undefined=StrictUndefined
    )
    plotly = resources.files("plotly") / "package_data" / "plotly.min.js"
    return environment.get_template("page.html.j2").render(
        title=title,
        opening=opening,
        sections=sorted(sections, key=lambda section: section.folded),
        first_rows=_FIRST_ROWS,
        paper_px=_PAPER_PX,
        version=__version__,
        plotly=plotly.read_text(encoding="utf-8"),
    )
