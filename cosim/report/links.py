"""How old the agents' news of each other was."""

from collections.abc import Iterator

from cosim.recording.folders.run_data import RunData
from cosim.report.page import COLOURS, Section, figure, label, numbers

_MOST_BARS = 16


def links(result: RunData) -> Iterator[Section]:
    if not len(result.links) or not result.summary["messages_sent"]:
        return
    used, summary = result.links[result.links["sent"] > 0], result.summary
    worst = used.sort_values(["age_max_s", "age_mean_s"], ascending=False, na_position="first")
    worst = worst.head(_MOST_BARS)[::-1]
    note = (
        f"{summary['messages_sent']:,} messages were sent, and {summary['messages_lost']:,} were "
        "lost. The age is that of the newest message from the sender, at each turn of the receiver."
    )
    if len(used) > _MOST_BARS:
        note += f" These are the {_MOST_BARS} stalest of {len(used):,} links; links.csv has all."
    if (silent := int(used["age_max_s"].isna().sum())) > 0:
        note += f" On {silent:,} of them, the receiver never had a message at its turn."
    names = [label(f"{a} → {b}") for a, b in zip(worst["sender"], worst["receiver"], strict=True)]
    bars = [
        {"type": "bar", "orientation": "h", "name": name, "y": names, "x": numbers(worst[key])}
        | {"marker": {"color": colour}}
        for (name, key), colour in zip(
            (("oldest", "age_max_s"), ("mean", "age_mean_s")), COLOURS, strict=False
        )
    ]
    yield Section("Messages", note, figure(bars, "Age (s)", ""))
