"""The ``artiq-pca-analyze`` command."""

import argparse
import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from artiq_pca import __version__
from artiq_pca.cli.common import (
    add_json_argument,
    create_integer_parser,
    parse_size_argument,
    print_json,
    require_extra,
    run_command,
)
from artiq_pca.errors import InputError
from artiq_pca.files.command_line_settings import parse_key_value

if TYPE_CHECKING:
    from artiq_pca_analysis.data import Data
    from artiq_pca_analysis.review import GroupAnalysis
    from artiq_pca_analysis.science import SurvivalQuery

logger = logging.getLogger(__name__)


def get_argparser() -> argparse.ArgumentParser:
    """Return the argument parser of the command."""
    parser = argparse.ArgumentParser(
        prog="artiq-pca-analyze", description="Summarise rearrangement runs, and say what to fix."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a log, ARTIQ's file beside it, a folder, a RID, or a table of shots",
    )
    parser.add_argument(
        "--results", type=Path, default=Path("results"), metavar="FOLDER", help="where RIDs are looked up"
    )
    parser.add_argument(
        "--array", type=parse_size_argument, metavar="ROWSxCOLUMNS", help="the shape of a table's shots"
    )
    selection = parser.add_argument_group("which cycles")
    selection.add_argument("--planner", metavar="NAME", help="only the cycles of this planner")
    selection.add_argument("--target", metavar="NAME", help="a target that the experiment registered")
    selection.add_argument("--since", metavar="DATE", help="2026-12-31 or 2026-12-31T23:30, in local time")
    selection.add_argument("--until", metavar="DATE", help="as --since; a date includes its whole day")
    selection.add_argument(
        "--where",
        type=parse_key_value,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a setting, as timing.t1_us=35, or a tag",
    )
    selection.add_argument("--pool", action="store_true", help="take different settings as one group")
    science = parser.add_argument_group("science images")
    science.add_argument(
        "--survival", metavar="TAG", help="give survival against this tag (default: the one that was scanned)"
    )
    science.add_argument(
        "--post-select", action="store_true", help="keep only shots that started defect-free"
    )
    science.add_argument("--correct", action="store_true", help="correct survival for detection errors")
    science.add_argument("--lifetime", action="store_true", help="fit survival against the time held")
    output = parser.add_argument_group("output")
    output.add_argument(
        "--findings", action="store_true", help="add the loss budget, and what would help most"
    )
    output.add_argument(
        "--most-plans", type=create_integer_parser(1), metavar="N", help="how many plans the loss fit samples"
    )
    output.add_argument("--report", type=Path, metavar="OUT.html", help="write one self-contained page")
    output.add_argument(
        "--cycle", type=create_integer_parser(0), metavar="N", help="the cycle that the report replays"
    )
    output.add_argument(
        "--losses",
        type=Path,
        metavar="OUT.toml",
        help="write each species' fitted losses, for artiq-pca accept",
    )
    output.add_argument(
        "--csv", type=Path, metavar="FOLDER", help="write the tables, and the bit strings of science images"
    )
    output.add_argument("--plots", type=Path, metavar="FOLDER", help="write each plot")
    output.add_argument(
        "--plot-format", choices=("pdf", "svg", "png"), default="pdf", help="the kind of file for --plots"
    )
    add_json_argument(output)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = get_argparser()
    args = parser.parse_args(argv)
    return run_command(parser.prog, lambda: _run_analysis(args))


def _run_analysis(args: argparse.Namespace) -> None:
    require_extra("pandas", "analysis")
    from artiq_pca_analysis.opening import cache_open_logs

    _check_outputs(args)
    with cache_open_logs():
        _analyze_files(args)


def _analyze_files(args: argparse.Namespace) -> None:
    from artiq_pca_analysis import text_output
    from artiq_pca_analysis.data import load
    from artiq_pca_analysis.science import SurvivalQuery

    data = load(*args.files, results=args.results, array=args.array)
    selection = {name: getattr(args, name) for name in ("planner", "target", "since", "until")}
    if args.where or any(value is not None for value in selection.values()):
        data = data.select(**selection, where=dict(args.where))
    data = data.pooled() if args.pool else data
    if (group_count := len(data.groups())) > 1:
        logger.warning(
            "These cycles have %d different settings. Each has its own figures; only the totals span all.",
            group_count,
        )
    query = SurvivalQuery(args.survival, args.post_select, args.correct)
    science_results = text_output.compute_science_results(data, query, args.lifetime)
    if args.findings or args.report or args.losses or args.plots:
        analyses = _analyze_groups(data, args, query)
    else:
        analyses = []
    if args.csv:
        from artiq_pca_analysis.export import write_tables

        _print_written_paths(*write_tables(data, args.csv, query))
    printed_analyses = analyses if args.findings else []
    if args.json:
        print_json(text_output.build_json_document(data, printed_analyses, science_results))
    else:
        text_output.print_text(data, printed_analyses, science_results)


def _check_outputs(args: argparse.Namespace) -> None:
    """Validate the output arguments before the analysis, which can be slow."""
    if args.cycle is not None and not args.report:
        raise InputError("--cycle chooses the cycle that a report replays. Give --report OUT.html too.")
    if args.report or args.plots:
        require_extra("matplotlib", "analysis")
    for flag, path in (("--report", args.report), ("--losses", args.losses)):
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise InputError(f"{flag} {path} cannot be written. Give a file's name, in a folder that exists.")
    for flag, path in (("--csv", args.csv), ("--plots", args.plots)):
        if path and path.is_file():
            raise InputError(f"{flag} {path} is a file. Give the folder that is to hold the files.")


def _analyze_groups(data: "Data", args: argparse.Namespace, query: "SurvivalQuery") -> list["GroupAnalysis"]:
    """Analyse each group, and write the requested output files."""
    from artiq_pca_analysis.export import write_losses, write_plots
    from artiq_pca_analysis.review import GroupAnalysis

    analyses = [GroupAnalysis(group, args.most_plans, query) for group in data.groups()]
    if args.losses:
        data.require_one_group()
        if not analyses[0].fits:
            raise InputError("There are no losses to write: no logged plan has an image after it.")
        write_losses(analyses[0].fits, args.losses)
        _print_written_paths(args.losses)
        for fit in analyses[0].fits:
            reasons = fit.withheld | dict.fromkeys(fit.undetermined, "these data do not determine it")
            for key, reason in reasons.items():
                logger.warning("%s.%s is not proposed: %s.", fit.table, key, reason)
    if args.report:
        from artiq_pca_analysis.report import write_page

        write_page(analyses, args.report, args.cycle)
        _print_written_paths(args.report)
    if args.plots:
        _print_written_paths(*write_plots(analyses, args.plots, args.plot_format))
    return analyses


def _print_written_paths(*paths: Path) -> None:
    for path in paths:
        print(f"wrote {path}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
