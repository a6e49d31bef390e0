"""What a written page holds, without a browser."""

import json
import re
from html import unescape
from typing import NamedTuple


class Shown(NamedTuple):
    figure: dict | None
    rows: list[list[str]]
    options: list[str]
    chosen: str | None

    @property
    def traces(self):
        """Those that show when the page opens, by name."""
        k = self.options.index(self.chosen) if self.chosen else None
        return {t.get("name"): t for t in self.figure["data"] if t.get("meta", [k])[0] == k}


def body_of(path):
    page = path / "report.html" if path.is_dir() else path
    return page.read_text(encoding="utf-8").rpartition("<body>")[2]


def sections_of(path):
    """By title, in the page's order."""
    sections = {}
    for part in body_of(path).split("<h2>")[1:]:
        figure = re.search(r"const figure = (.*);\n", part)
        rows = (re.findall(r"<td.*?>(.*?)</td>", row) for row in re.findall(r"<tr\b.*", part))
        chosen = re.search(r"<option selected>(.*?)</option>", part)
        sections[unescape(part.partition("</h2>")[0])] = Shown(
            figure and json.loads(figure[1]),
            [list(map(unescape, row)) for row in rows if row],
            re.findall(r"<option.*?>(.*?)</option>", part),
            chosen and chosen[1],
        )
    return sections
