"""The keys of `[links]`; docs/reference/links.md describes them."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from cosim.scenario.limits import Seconds
from feeders.errors import unknown
from feeders.fields import Many, Table, listed, name, number

NEIGHBOURS, STAR = GRAPHS = ("neighbours", "star")


def _pair(value: Any) -> tuple[str, str]:
    if len(ends := listed(value)) != 2:
        raise ValueError(f'must be a pair of names, such as ["52", "83"], not {value!r}')
    return name(ends[0]), name(ends[1])


def _selection(value: Any) -> str | tuple[str, str]:
    return _pair(value) if isinstance(value, list | tuple) else name(value)


def _graph(value: Any) -> str | tuple[tuple[str, str], ...]:
    if hasattr(value, "is_directed"):  # NetworkX
        if value.is_directed():
            raise ValueError(
                "is directed, and links run both ways; give its to_undirected(), and have each "
                "agent send(to=…) along your own edges"
            )
        return tuple(map(_pair, value.edges()))
    if not isinstance(value, str):
        return tuple(map(_pair, listed(value)))
    if (text := name(value).replace("neighbors", NEIGHBOURS)) not in GRAPHS:
        raise ValueError(f"{unknown('graph', text, GRAPHS)} (or give a list of pairs)")
    return text


Selection = Annotated[str | tuple[str, str], BeforeValidator(_selection)]
"""All the links of some agents, or those between two sets of them."""
Probability = Annotated[float, BeforeValidator(number(0, 1))]


class SomeLinks(Table):
    between: Annotated[tuple[str, str], BeforeValidator(_pair)]
    one_way: bool = False
    delay: Seconds | None = None
    delay_spread: Seconds | None = None
    loss_probability: Probability | None = None
    timeout: Seconds | None = None


class LinkChange(SomeLinks):
    between: Annotated[tuple[str, str], BeforeValidator(_pair)] = ("all", "all")


class Links(Table):
    graph: Annotated[str | tuple[tuple[str, str], ...], BeforeValidator(_graph)] | None = None
    delay: Seconds = 0.0
    delay_spread: Seconds = 0.0
    loss_probability: Probability = 0.0
    timeout: Seconds = 0.0
    link: Many[SomeLinks] = ()
