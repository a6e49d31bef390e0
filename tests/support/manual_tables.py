"""The manual's tables of keys and of rules, from their declarations.

python -m tests.support.manual_tables writes them into the page.
"""

import ast
import inspect
import json
import re
from itertools import pairwise
from pathlib import Path

from agents.rules import BUILT_IN, OWN_KEYS
from cosim.scenario import inverter_keys
from cosim.scenario.traits import COMPILED, REST, SPANS

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "inverters.md"
USES = {
    "[In spans](../how-to/run-a-year.md)": SPANS,
    "[At rest](../how-to/start-at-rest.md), and in hosting": REST,
    "Compiled": COMPILED,
}


def table(heads, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in (heads, ["---"] * len(heads), *rows))


def quoted(names):
    return ", ".join(f"`{name}`" for name in names)


def with_default(meaning, default):
    if default is None:
        return meaning
    text = f"`{json.dumps(default)}`" if isinstance(default, str) else f"{default:g}"
    return meaning if "by default" in meaning else f"{meaning} The default is {text}."


def keys():
    """A comment in the class begins a section, and the text below a key is its meaning."""
    source, sections = inspect.getsource(inverter_keys._Keys), {}
    lines, fields = source.splitlines(), inverter_keys.Group.model_fields
    for key, text in pairwise(ast.parse(source).body[0].body):
        if isinstance(key, ast.AnnAssign):
            if heading := re.match(r" +# (.*)", lines[key.lineno - 2]):
                rows = sections[heading[1]] = []
            name, meaning = key.target.id, " ".join(text.value.value.split())
            default = None if fields[name].is_required() else fields[name].default
            rows.append([f"`{name}`", with_default(meaning, default)])
    for name, slot in OWN_KEYS.items():
        users = quoted(rule.name for rule in BUILT_IN.values() if name in rule.keys)
        meaning = with_default(f"{slot.key.meaning}. For {users}.", slot.default)
        sections["Rule"].append([f"`{name}`", meaning])
    return "\n".join(table([heading, "Meaning"], rows) for heading, rows in sections.items())


def rules():
    alike = {}
    for rule in BUILT_IN.values():
        cells = ("yes" if all(getattr(rule, x) for x in needs) else "no" for needs in USES.values())
        alike.setdefault(tuple(cells), []).append(rule.name)
    rows = [[quoted(names), *cells] for cells, names in alike.items()]
    rows.append(["A rule of your own, by its traits", *map(quoted, USES.values())])
    return table(["`rule`", *USES], rows)


def filled(page):
    for make in (keys, rules):
        before, start, rest = page.partition(f"<!-- table: {make.__name__} -->\n")
        page = f"{before}{start}\n{make()}\n{rest[rest.index('<!-- end -->') :]}"
    return page


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
