"""What each use of a rule asks of its traits, and the refusal where it lacks one."""

from collections.abc import Iterable, Iterator

from agents.rules import Rule

SPANS, REST, COMPILED = ("copyable", "forgets"), ("rests",), ("compiles",)
TRAITS = {
    "copyable": "keep all its state where a copy finds it",
    "compiles": "compile",
    "forgets": "forget its past",
    "rests": "have a rest that can be worked out",
}


def refusals(rules: Iterable[Rule], needs: tuple[str, ...], remedy: str) -> Iterator[str]:
    """A trait that is None is not refused, but found out by trying."""
    for rule in rules:
        if lacking := [trait for trait in needs if getattr(rule, trait) is False]:
            fact = " or ".join(TRAITS[trait] for trait in lacking)
            if rule.is_built_in or rule.agent or (rule.given or {}).keys() >= {*lacking}:
                kind = "agent" if rule.agent else "rule"
                yield f"the {kind} {rule.name!r} does not {fact}; {remedy}"
            else:
                keys = " and ".join(f"{trait}=True" for trait in lacking)
                yield (
                    f"your rule {rule.name!r} is not declared to {fact}; if it does, give "
                    f"register_rule {keys}, or else {remedy}"
                )
