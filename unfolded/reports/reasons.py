"""Why estimates are not marked reliable, counted and in words."""

from collections import Counter
from collections.abc import Mapping

from unfolded.receivers import Reason
from unfolded.reports.rows import Row
from unfolded.reports.tables import distinct
from unfolded.tasks.multi_user import REASON_METRICS


def counted_in_words(counts: Mapping[Reason, int]) -> str:
    """Such as "3 because the signal is too weak; 1 because ...", the most frequent first."""
    return "; ".join(f"{count} because {why.words}" for why, count in Counter(counts).most_common() if count and why)


def reason_lines(rows: list[Row], axis: str) -> list[str]:
    """One for each method that has such users, summed over the points of `axis`."""
    reasons, lines = {metric.name: why for why, metric in REASON_METRICS.items()}, []
    mine = [row for row in rows if row.axis == axis and row.metric in reasons]
    for method in distinct(row.method for row in mine):
        counts, frames = Counter[Reason](), {}
        for row in (row for row in mine if row.method == method):
            counts[reasons[row.metric]] += round(row.estimate * row.trials)
            frames[row.value] = row.trials
        if total := counts.total():
            users = "1 user is" if total == 1 else f"{total} users are"
            where = f"{sum(frames.values())} frame{'s' * (sum(frames.values()) != 1)}"
            lines.append(f"For {method}, {users} not marked reliable in {where}: {counted_in_words(counts)}.")
    return lines
