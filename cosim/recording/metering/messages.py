"""What each link has carried, and how old its news was."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from agents.links import Link
from agents.ticks import TICKS_PER_SECOND

_COLUMNS = ("sender", "receiver", "sent", "lost", "age_mean_s", "age_max_s")


def table(links: Mapping[tuple[int, int], Link], names: Sequence[str]) -> pd.DataFrame:
    rows = [
        (
            names[link.sender],
            names[link.receiver],
            link.sent,
            link.lost,
            link.total_age / link.looks / TICKS_PER_SECOND if link.looks else np.nan,
            link.most_age / TICKS_PER_SECOND if link.looks else np.nan,
        )
        for _, link in sorted(links.items())
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)


def figures(links: Mapping[tuple[int, int], Link]) -> dict[str, Any]:
    """Nothing for a run without links."""
    if not links:
        return {}
    looks = sum(link.looks for link in links.values())
    total = sum(link.total_age for link in links.values())
    most = max(link.most_age for link in links.values())
    return {
        "messages_sent": sum(link.sent for link in links.values()),
        "messages_lost": sum(link.lost for link in links.values()),
        "message_age_mean_s": total / looks / TICKS_PER_SECOND if looks else None,
        "message_age_max_s": most / TICKS_PER_SECOND if looks else None,
    }
