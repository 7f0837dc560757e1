"""``artiq-pca study``: Monte Carlo sweeps of the planners over random loads."""

import argparse
import logging
import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from artiq_pca.cli.common import (
    add_config_argument,
    add_json_argument,
    create_integer_parser,
    describe_lab_source,
    parse_size_argument,
    print_json,
    require_extra,
)

if TYPE_CHECKING:
    from artiq_pca.study import Result
    from artiq_pca.study.tasks import MetricStatistics, Reservoir, Task

logger = logging.getLogger(__name__)

JSON_VERSION = 1
SETTINGS = {
    "target": "target",
    "array": "array",
    "loading": "p",
    "ratio": "r",
    "t1_us": "t1 (us)",
    "t2_us": "t2 (us)",
    "aods": "AODs",
    "planner": "planner",
}
HEADINGS = {
    "moves": "M",
    "distance": "D",
    "time_ms": "T (ms)",
    "played_ms": "played (ms)",
    "upgraded_ms": "T* (ms)",
    "atom_transfers": "transfers",
    "survival": "survival (%)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    axes = parser.add_argument_group("the sweep (each takes several values; every combination is run)")

    def add_axis(flag: str, value_type: Any, metavar: str, help_text: str) -> None:
        axes.add_argument(
            flag, type=value_type, nargs="+", action="extend", default=[], metavar=metavar, help=help_text
        )

    add_axis("--target", str, "TARGET", "a size, a pattern such as kagome:12x12, or a file; default: 20x20")
    add_axis("--array", parse_size_argument, "ROWSxCOLUMNS", "the traps")
    add_axis(
        "--reservoir",
        _parse_reservoir,
        "R",
        "size the array to the target: minimal (the default), saturated, or atoms for each target site",
    )
    add_axis("--loading", float, "P", "the chance that a trap loads an atom; default: 0.5")
    add_axis("--planner", str, "NAME", "pca (the default), two-pass, auto, direct, or a baseline")
    add_axis("--t1-us", float, "US", "one depth ramp; default: 35")
    add_axis("--t2-us", float, "US", "one site of travel; default: 30")
    add_axis(
        "--aods", create_integer_parser(1), "N", "how many AODs share the moves, from 1 to 4; default: 1"
    )
    add_config_argument(parser, "take the defaults and losses from this lab, and keep to its traps and tones")
    parser.add_argument("--upgraded", action="store_true", help="also T*: four AODs, no stops to release")
    parser.add_argument(
        "--loads",
        type=create_integer_parser(1),
        default=1000,
        metavar="N",
        help="for each point; default: 1000",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("pca-study.csv"),
        metavar="RESULTS.csv",
        help="keeps every batch, so that a study resumes and extends; default: %(default)s",
    )
    add_work_arguments(parser)


def add_work_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the seed, the workers and JSON output."""
    parser.add_argument(
        "--seed", type=create_integer_parser(0), default=0, metavar="S", help="chooses the loads; default: 0"
    )
    executor_group = parser.add_mutually_exclusive_group()
    executor_group.add_argument(
        "--workers", type=create_integer_parser(1), metavar="N", help="default: one for each core"
    )
    executor_group.add_argument(
        "--scheduler", metavar="ADDRESS", help="work on this dask.distributed cluster"
    )
    add_json_argument(parser)


def run(args: argparse.Namespace) -> None:
    """Run the sweep, and print its results."""
    from artiq_pca.study import sweep

    tasks = sweep(
        targets=args.target,
        arrays=args.array,
        reservoirs=args.reservoir,
        loadings=args.loading,
        planners=args.planner,
        t1_us=args.t1_us,
        t2_us=args.t2_us,
        aods=args.aods,
        config=args.config,
        seed=args.seed,
        upgraded=args.upgraded,
    )
    lab_name = describe_lab_source(args)
    results = collect_results(args, tasks, args.loads, args.output)
    if args.json:
        documents = [result.to_dict() for result in results]
        metadata = {"format_version": JSON_VERSION, "lab": lab_name, "file": str(args.output)}
        print_json(metadata | {"results": documents})
    else:
        _print_report(results, args)
        print(f"Lab: {lab_name}.")


def collect_results(
    args: argparse.Namespace, tasks: "Sequence[Task]", loads: int, path: PathLike[str]
) -> "list[Result]":
    """Run tasks on the workers that `add_work_arguments`' flags describe."""
    from artiq_pca.study import collect

    if args.scheduler is not None:
        require_extra("distributed", "cluster")
        for handler in logging.getLogger().handlers:
            handler.addFilter(_is_no_dask_traceback)
    try:
        return collect(
            tasks, loads, path, workers=args.workers, scheduler=args.scheduler, progress=not args.json
        )
    except KeyboardInterrupt:
        logger.warning("the finished batches are in %s. The same command goes on from there.", path)
        raise


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows of cells in right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def _is_no_dask_traceback(record: logging.LogRecord) -> bool:
    """Return False for dask's tracebacks on losing the scheduler, an error that is reported separately."""
    return not (record.exc_info and record.name.startswith(("distributed", "tornado", "asyncio")))


def _parse_reservoir(text: str) -> "Reservoir":
    try:
        return float(text)
    except ValueError:
        return text


def _print_report(results: "Sequence[Result]", args: argparse.Namespace) -> None:
    settings = {
        heading: [_format_setting(result.task.describe_settings()[name]) for result in results]
        for name, heading in SETTINGS.items()
    }
    if set(settings["AODs"]) == {"1"}:
        del settings["AODs"]
    fixed = {heading: cells[0] for heading, cells in settings.items() if len(set(cells)) == 1}
    columns = {heading: cells for heading, cells in settings.items() if heading not in fixed}
    columns["too few"] = [str(result.totals.too_few) for result in results]
    columns["failed"] = [str(result.totals.failed) for result in results]
    for name, heading in HEADINGS.items():
        if name in results[0].metric_names:
            scale = 100 if name == "survival" else 1
            columns[heading] = [_format_with_margin(result.figure(name), scale) for result in results]
    shared = "".join(f", {heading} = {cell}" for heading, cell in fixed.items())
    print(f"{args.loads} loads a point, seed {args.seed}{shared}\n")
    print_table([list(columns), *zip(*columns.values(), strict=True)])
    print("\nMeans and 95 % intervals, over the loads that had enough atoms and gave a plan.")
    failures = {result.task.planner: result.totals.failure for result in results if result.totals.failed}
    for planner, failure in failures.items():
        print(f"A failure of {planner}: {failure}")
    print(f"The batches are in {args.output}: a larger --loads adds to them.")


def _format_setting(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.4g}"


def _format_with_margin(statistics: "MetricStatistics", scale: int) -> str:
    """Format the mean and the margin, multiplied by `scale`, to the margin's second significant digit."""
    mean = scale * statistics.mean
    margin = scale * statistics.margin
    if math.isnan(margin):
        if math.isnan(mean):
            return "-"
        return f"{mean:.4g}"
    if margin:
        decimals = min(3, max(0, 1 - math.floor(math.log10(margin))))
    else:
        decimals = 2
    return f"{mean:.{decimals}f} +- {margin:.{decimals}f}"
