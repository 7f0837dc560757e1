"""Format the results for the terminal, as JSON, and as the report's table rows."""

import json
import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from artiq_pca.statistics import Estimate, combine_errors
from artiq_pca_analysis.comparison import (
    HEADINGS,
    MAX_DETAILED_GROUPS,
    describe_comparison,
    format_comparison_rows,
    rank_groups,
)
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.runs import Run, format_local_time
from artiq_pca_analysis.science import LifetimeFit, NothingMeasured, SurvivalQuery, fit_lifetime

if TYPE_CHECKING:
    from artiq_pca_analysis.loss_fit import LossFit
    from artiq_pca_analysis.review import GroupAnalysis

# Statistics as rows of text, for the terminal and for the report.

MAX_TARGETS_LISTED = 8
END_REASON_TEXTS = {
    "defects_left": "ended with defects",
    "too_few_atoms": "never loaded enough atoms",
    "no_spares": "ran out of spare atoms in a refill",
    "bad_frame": "ended on a bad frame",
    "no_plan": "had no playable plan",
    "failed": "were cut short",
}


class TrapWording(NamedTuple):
    """The phrases that depend on the trap source."""

    # A format with the fields `planner`, `aods` and `t1_us`.
    moves_format: str
    bad_trap_hint: str
    # The settings that `advise` varies.
    varied_settings: str
    # The change that separates two confounded causes of loss in moves.
    separating_change: str


STATIC_WORDING = TrapWording(
    moves_format="{planner}{aods}, t1 = {t1_us:g} us",
    bad_trap_hint="list those outside the target under traps.dead",
    varied_settings="planner, rounds, t1, t2 or reservoir",
    separating_change="another planner",
)
CHAIN_WORDING = TrapWording(
    moves_format="one sweep a round",
    bad_trap_hint="Align evens the comb",
    varied_settings="rounds, t2 or comb",
    separating_change="sweeps of other lengths",
)


def get_trap_wording(run: Run) -> TrapWording:
    """Return the phrases for the trap source of the species that `run` shows."""
    if run.needs_rf:
        return CHAIN_WORDING
    return STATIC_WORDING


def format_summary_rows(data: Data) -> dict[str, str]:
    """Format the statistics of one group, by name. With two species, they are those of the whole array."""
    summary = data.summary
    failure_texts = [
        f"{count} {description}"
        for name, description in END_REASON_TEXTS.items()
        if (count := summary.outcomes[name])
    ]
    rows = _format_setup_rows(data) | {
        "cycles": f"{summary.cycles}" + (f" ({', '.join(failure_texts)})" if failure_texts else ""),
    }
    rows |= _format_outcome_rows(data)
    if data.species:
        rows["wrong species"] = f"on a target site at the end of {summary.wrong_species} cycles"
    rows |= _format_target_rows(data) | format_warning_rows(data)
    if summary.measurements:
        if summary.bad_measurements:
            bad_frame_text = f", of which {summary.bad_measurements} bad frames"
        else:
            bad_frame_text = ""
        rows["science images"] = f"{summary.measurements}{bad_frame_text}"
    if not summary.filling_by_round:
        return rows
    rows["loading"] = summary.loading.text(".2%")
    for round_index in range(1, len(summary.filling_by_round)):
        defect_free = summary.defect_free_by_round[round_index]
        filling = summary.filling_by_round[round_index]
        rows[f"after round {round_index}"] = (
            f"defect-free {defect_free.text('.1%')}, filling {filling.text('.3%')}"
        )
    return rows | {
        "intact arrays": summary.intact_per_s.text(unit="a second"),
        "planned moves": summary.nominal_ms.text(unit="ms a cycle"),
        "played moves": summary.played_ms.text(unit="ms a cycle"),
        "host latency": f"median {summary.latency_median_ms.text(unit='ms')}, "
        f"99th percentile {summary.latency_p99_ms.text(unit='ms')}",
    }


def format_species_rows(view: Data) -> dict[str, str]:
    """Format the statistics that are specific to one view in `Data.species`, by name."""
    return (
        _format_array_row(view) | _format_outcome_rows(view) | {"loading": view.summary.loading.text(".2%")}
    )


def format_warning_rows(data: Data) -> dict[str, str]:
    """Format the rows for unfinished runs and slow shots. `data` may have mixed settings."""
    unfinished = [
        f"{run.path.name} {format_end_reason(run.end_reason)}"
        for run in data.runs
        if run.end_reason != "finished"
    ]
    rows = {"not finished": " ".join(unfinished)} if unfinished else {}
    return rows | ({"slow shots": format_slow_cycles(data)} if data.cycles["slow"].any() else {})


def format_end_reason(end_reason: str) -> str:
    """Format the text that follows the name of an unfinished run."""
    if end_reason:
        return f"ended early: {end_reason}"
    return "was killed, or is still running."


def format_slow_cycles(data: Data) -> str:
    """Format how often, and for how long, the wait for the host exceeded its limit."""
    waits_s = data.rounds["wait_s"]
    limit_ms = min(run.lab.sequence.slow_wait_ms for run in data.runs if run.lab)
    return (
        f"in {data.cycles['slow'].sum()} of {len(data)} cycles the atoms waited over {limit_ms:g} ms for the "
        f"answer to an image, up to {waits_s.max():.3g} s"
    )


def format_survival_rows(table: "pd.DataFrame") -> tuple[list[str], list[list[str]]]:
    """Return the headings and rows of a table from `survival`."""
    keys = list(table.columns[: table.columns.get_loc("shots")])
    rows = [
        [
            *(f"{row[key]:g}" if isinstance(row[key], float) else str(row[key]) for key in keys),
            str(row["shots"]),
            str(row["atoms"]),
            _format_survival_cell(row),
        ]
        for row in table.to_dict("records")
    ]
    return [*keys, "shots", "atoms", "survival"], rows


def _format_survival_cell(row: dict[Any, Any]) -> str:
    if row["unresolved"] and not row["shots"]:
        return f"none: the peaks of {row['unresolved']} shots overlap"
    text = Estimate(row["survival"], row["low"], row["high"]).text(".1%")
    if row["refitted"]:
        text += f"; thresholds refitted for {row['refitted']} shots"
    if row["unresolved"]:
        text += f"; {row['unresolved']} shots with overlapping peaks left out"
    return text


def format_loss_rows(fit: "LossFit") -> dict[str, str]:
    """Format the loss budget, by name, omitting causes with no exposure."""
    reported = fit.mask_undetermined()
    rows = {
        "loss per transfer": reported.per_transfer.text(".2e"),
        "loss per site moved": reported.per_site.text(".2e"),
        "vacuum lifetime": reported.lifetime_s.text(unit="s"),
        "loss per image": reported.per_image.text(".2e"),
    }
    causes = zip(rows, ("transfers", "travel", "time", "imaging"), strict=True)
    rows = {name: rows[name] for name, cause in causes if cause in fit.atoms_per_cycle}
    fractions = {
        **{f"carried by AOD {aod}": (fraction, " lost") for aod, fraction in fit.lost_by_aod.items()},
        "untouched atom gone": (fit.vanished, " by the next image"),
        "empty site reads full": (fit.appeared, ""),
    }
    for name, (fraction, suffix) in fractions.items():
        if not math.isnan(fraction.value):
            rows[name] = fraction.text(".2e") + suffix
    return rows | {"fitted to": f"{fit.atoms_lost} lost atoms, in {fit.plans} of {fit.plans_logged} plans"}


def format_predicted_rate(rate: Estimate) -> str:
    """Format `rate`, capped at 99.9%: a few hundred simulated cycles cannot resolve rarer failures."""
    if rate.value > 0.999:
        return "over 99.9%"
    return f"{rate.value:.1%}"


def _format_target_rows(data: Data) -> dict[str, str]:
    rates = data.summary.defect_free_by_target
    if not 1 < len(rates) <= MAX_TARGETS_LISTED:
        return {}
    return {
        f"target {name or 'of lab.toml'}": f"defect-free {rate.text('.1%')}" for name, rate in rates.items()
    }


def _format_outcome_rows(data: Data) -> dict[str, str]:
    summary = data.summary
    if math.isfinite(data.final_state.trusted):
        intact_text = f"{summary.intact.text('.1%')}, estimated"
    else:
        intact_text = "not known, since no atom was imaged twice"
    return {
        "intact at the end": intact_text,
        "looked defect-free": f"{summary.defect_free}, or {summary.defect_free_rate.text('.1%')}",
        "filling": summary.filling.text(".3%"),
    }


def _format_array_row(data: Data) -> dict[str, str]:
    run = data.runs[0]
    cycles = data.cycles
    size = "x".join(map(str, run.traps.shape)) + (" traps" if run.traps.ndim == 1 else "")
    if run.needs_rf:
        size = f"{run.traps.sum()} tones in {'two chains' if data.species else 'a chain'}"
    elif run.parent_run:
        size = f"{run.traps.sum()} traps"
    if data.species or run.parent_run:
        size += f" for {' and '.join(run.species_names)}"
    if len(cycles):
        sizes = cycles["target_sites"]
    else:
        sizes = [run.target.sum()]
    sites = " to ".join(dict.fromkeys((str(min(sizes)), str(max(sizes)))))
    return {"array": f"{size}, with {sites} target sites"}


def _format_setup_rows(data: Data) -> dict[str, str]:
    run = data.runs[0]
    cycles = data.cycles
    setup = _format_array_row(data)
    if run.lab is None or not len(cycles):
        return setup
    if not data.is_mixed:
        first = cycles.iloc[0]
        if (count := run.settings["aod.count"]) > 1:
            aods = f" on {count} AODs"
        else:
            aods = ""
        moves_text = get_trap_wording(run).moves_format.format(
            planner=first["planner"], aods=aods, t1_us=first["t1_us"]
        )
        setup["moves"] = f"{moves_text}, t2 = {first['t2_us']:g} us, up to {run.lab.cycle.rounds} rounds"
    start = format_local_time(cycles["start_time_s"].min())
    end = format_local_time(cycles["start_time_s"].max())
    return setup | {"time": f"{start} to {end.removeprefix(start.split()[0]).strip()}"}


# The command's standard output: human-readable text, or one JSON document.

logger = logging.getLogger(__name__)

MAX_SURVIVAL_ROWS = 40


@dataclass(frozen=True)
class ScienceResult:
    """The analysis of the science images of one group."""

    question: SurvivalQuery
    survival: pd.DataFrame
    lifetime: LifetimeFit | None

    def to_dict(self) -> dict[str, Any]:
        """Return the survival table and the lifetime as JSON-compatible values."""
        rows = json.loads(self.survival.to_json(orient="records", double_precision=15))
        return {"survival": rows} | ({"lifetime": self.lifetime.to_dict()} if self.lifetime else {})


def compute_science_results(data: Data, query: SurvivalQuery, lifetime: bool) -> dict[Data, ScienceResult]:
    """Return a result for each species of each group that has usable science images.

    Raises `NothingMeasured` if there is none although `lifetime` or a non-default `query` requests one.
    """
    science_results = {}
    errors = []
    for group in (view for parent in data.groups() for view in parent.species_views):
        try:
            fit = fit_lifetime(group, post_select=query.post_select) if lifetime else None
            science_results[group] = ScienceResult(query, query.compute_survival(group), fit)
        except NothingMeasured as error:
            errors.append((f"{group.species_name} {group.label}".strip(), error))
    if lifetime or query != SurvivalQuery():
        if not science_results:
            raise errors[0][1]
        for label, reason in errors:
            logger.warning("Left out, with %s: %s", label, reason)
    return science_results


def build_json_document(
    data: Data, analyses: Sequence["GroupAnalysis"], science_results: dict[Data, ScienceResult]
) -> dict[str, Any]:
    """Return the document for ``--json``. `analyses` is empty, or has one entry for each group."""
    analysis_by_data = _index_by_data(analyses)
    groups = [_build_group_document(group, analysis_by_data, science_results) for group in data.groups()]
    document = groups[0] if len(groups) == 1 else _compute_totals(data)
    if len(groups) > 1 and analyses:
        document["findings"] = list(describe_comparison(data.groups()))
    return document | {"files": [str(run.path) for run in data.runs], "groups": groups}


def print_text(
    data: Data, analyses: Sequence["GroupAnalysis"], science_results: dict[Data, ScienceResult]
) -> None:
    """Print each group in full, or with many groups a comparison table and the best group in full."""
    groups = data.groups()
    analysis_by_data = _index_by_data(analyses)
    lines: list[str] = []
    if len(groups) > MAX_DETAILED_GROUPS:
        lines += _format_columns(HEADINGS, format_comparison_rows(groups))
        lines += _format_named_rows(format_warning_rows(data))
    if len(groups) > 1 and analyses:
        lines += [f"- {finding}" for finding in describe_comparison(groups)]
    if len(groups) > MAX_DETAILED_GROUPS:
        lines.append("The first of these follows in full. Select another with --where.")
        groups = rank_groups(groups)[:1]
    for group in groups:
        lines += _format_group_lines(group, analysis_by_data.get(group), science_results)
    for line in lines:
        # Text from a log must not send control characters to the terminal.
        print("".join(character if character.isprintable() else " " for character in line))


def _compute_totals(data: Data) -> dict[str, Any]:
    cycles = data.cycles
    parts = [group.summary.intact.scale_by(len(group) / len(data)) for group in data.groups()]
    total = sum(part.value for part in parts)
    intact = combine_errors(
        *(Estimate(*(np.array(part) - part.value + total)) for part in parts)
    ).clip_bounds(0, 1)
    return {
        "label": f"totals over {len(data.groups())} different settings",
        "cycles": len(cycles),
        "defect_free": int(cycles["defect_free"].sum()),
        "intact": intact.to_dict(),
        "filling": float(cycles["filling"].mean()),
        "measurements": len(data.measurements),
        "slow": int(cycles["slow"].sum()),
        "end_reasons": {run.path.name: run.end_reason for run in data.runs},
    }


def _index_by_data(analyses: Sequence["GroupAnalysis"]) -> dict[Data, "GroupAnalysis"]:
    return {view.data: view for analysis in analyses for view in (analysis, *analysis.species_analyses)}


def _build_group_document(
    group: Data, analysis_by_data: dict[Data, "GroupAnalysis"], science_results: dict[Data, ScienceResult]
) -> dict[str, Any]:
    document = ({"name": group.species_name} if group.species_name else {}) | group.summary.to_dict()
    for parts in (science_results, analysis_by_data):
        document |= parts[group].to_dict() if group in parts else {}
    if group.species:
        document["species"] = [
            _build_group_document(view, analysis_by_data, science_results) for view in group.species
        ]
    return document


def _format_group_lines(
    group: Data, analysis: "GroupAnalysis | None", science_results: dict[Data, ScienceResult]
) -> Iterator[str]:
    if len(group.runs) == 1:
        files = group.runs[0].path.name
    else:
        files = f"{len(group.runs)} runs"
    yield f"{files}{f' with {group.label}' if group.label else ''} (95 % intervals in brackets)"
    yield from _format_named_rows(format_summary_rows(group))
    for index, view in enumerate(group.species_views):
        if group.species:
            yield f"{view.species_name} alone"
            yield from _format_named_rows(format_species_rows(view))
        if analysis and (fit := analysis.species_analyses[index].fit):
            yield from _format_named_rows(format_loss_rows(fit))
        if view in science_results:
            yield from _format_science_lines(science_results[view])
    if analysis and group.species:
        yield "Findings"
    yield from (f"  - {finding}" for finding in (analysis.findings if analysis else ()))


def _format_science_lines(result: ScienceResult) -> Iterator[str]:
    yield from _format_named_rows({"lifetime": result.lifetime.format_text()} if result.lifetime else {})
    yield from _format_named_rows({"survival": result.question.format_text()})
    headings, rows = format_survival_rows(result.survival)
    yield from (f"    {line}" for line in _format_columns(headings, rows[:MAX_SURVIVAL_ROWS]))
    if len(rows) > MAX_SURVIVAL_ROWS:
        yield f"    and {len(rows) - MAX_SURVIVAL_ROWS} more rows, which --csv and --json give"


def _format_named_rows(rows: dict[str, str]) -> list[str]:
    return [f"  {name:<21} {text}" for name, text in rows.items()]


def _format_columns(headings: list[str], rows: Iterable[list[str]]) -> list[str]:
    table = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
