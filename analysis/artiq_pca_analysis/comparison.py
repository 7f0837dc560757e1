"""Compare groups of cycles with different settings, such as those of a timing scan."""

import math
from collections.abc import Iterator, Sequence

from artiq_pca_analysis.data import Data

# Up to this many groups are each shown in full. More are compared in a table.
MAX_DETAILED_GROUPS = 4
HEADINGS = ["settings", "cycles", "intact", "looked defect-free", "filling", "intact a second"]


def rank_groups(groups: Sequence[Data]) -> list[Data]:
    """Sort by the lower bound of `intact`, then by filling. Groups whose `intact` is unknown come last."""

    def get_rank(group: Data) -> tuple[float, float]:
        intact_low = group.summary.intact.low
        return -1.0 if math.isnan(intact_low) else round(intact_low, 3), group.summary.filling.value

    return sorted(groups, key=get_rank, reverse=True)


def format_comparison_rows(groups: Sequence[Data]) -> Iterator[list[str]]:
    """Yield one row under `HEADINGS` for each group, best first."""
    for summary in (group.summary for group in rank_groups(groups)):
        yield [
            summary.label,
            str(summary.cycles),
            summary.intact.text(".1%"),
            f"{summary.defect_free_rate.value:.1%}",
            f"{summary.filling.value:.2%}",
            summary.intact_per_s._replace(low=float("nan"), high=float("nan")).text(),
        ]


def describe_comparison(groups: Sequence[Data]) -> Iterator[str]:
    """Yield sentences on which group did best, and whether moves slower than those tried may do better."""
    best, *others = rank_groups(groups)
    intact = best.summary.intact
    overlapping_count = sum(other.summary.intact.high >= intact.low for other in others)
    unknown_count = sum(math.isnan(group.summary.intact.value) for group in groups)
    if unknown_count:
        fullest = max(groups, key=lambda group: group.summary.filling.value)
        yield (
            f"The fraction of intact arrays is not known for {unknown_count} of {len(groups)} groups, since "
            f"no atom was imaged twice. The target was fullest with {fullest.label}."
        )
    elif intact.value > 0:
        if overlapping_count:
            caveat = f" Chance alone could put {overlapping_count} of the others ahead."
        else:
            caveat = ""
        yield f"The most arrays were intact with {best.label}: {intact.text('.1%')}.{caveat}"
    else:
        yield f"No setting gave an intact array. The target was fullest with {best.label}."
    for name in ("t1", "t2"):
        column = f"{name}_us"
        if not all(column in group.cycles for group in groups):
            continue
        # The best filling that each value reached, whatever the other settings were.
        by_filling = sorted(groups, key=lambda group: group.summary.filling.value)
        fillings = {float(group.cycles[column].iloc[0]): group.summary.filling for group in by_filling}
        if len(fillings) > 1:
            *_, second_slowest, slowest = sorted(fillings)
            if fillings[slowest].low > fillings[second_slowest].high:
                yield (
                    f"The filling still rises at the longest {name} that was tried, {slowest:g} us. "
                    f"Try slower moves: scan {name} up to {3 * slowest:g} us."
                )
