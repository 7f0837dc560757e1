"""``artiq-pca paper``: reproduce the PCA paper's simulations, and compare the fits with the paper's."""

import argparse
import io
from pathlib import Path
from typing import Any

from artiq_pca.cli.common import create_integer_parser, print_json, require_extra
from artiq_pca.cli.study import JSON_VERSION, add_work_arguments, collect_results, print_table
from artiq_pca.errors import InputError

FULL_LOADS = 10_000
QUICK_LOADS = 100
PLOTS = ("stages", "totals", "decay", "times")
SYMBOLS = {"captures": "C", "releases": "R", "moves": "M", "distance": "D", "time_ms": "T (ms)"}
PLOT_CREATOR = "artiq-pca paper"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    parser.add_argument("--quick", action="store_true", help=f"{QUICK_LOADS} loads a point, and fewer points")
    parser.add_argument(
        "--loads", type=create_integer_parser(10), metavar="N", help=f"a point; default: {FULL_LOADS}"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("pca-paper"),
        metavar="FOLDER",
        help="for the plots, and a results file for each planner; default: %(default)s",
    )
    add_work_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Run the paper's simulations, and write their plots and fits."""
    require_extra("matplotlib", "analysis")
    from artiq_pca.drawing.paper_plots import draw_paper
    from artiq_pca.study.paper import reproduce_paper

    output_directory = args.output
    loads = args.loads or (QUICK_LOADS if args.quick else FULL_LOADS)
    if output_directory.exists() and not output_directory.is_dir():
        raise InputError(f"--output {output_directory} is a file. Give a folder.")
    plots = {name: output_directory / f"paper-{name}.png" for name in PLOTS}
    for path in plots.values():
        if path.exists() and not _is_generated_plot(path):
            raise InputError(f"{path} exists, and this command did not draw it. Give another --output.")
    output_directory.mkdir(parents=True, exist_ok=True)
    reproduction = reproduce_paper(
        lambda planner, tasks, count: collect_results(
            args, tasks, count, output_directory / f"{planner}.csv"
        ),
        loads,
        args.seed,
        coarse=args.quick,
    )
    for name, figure in draw_paper(reproduction).items():
        buffer = io.BytesIO()  # render in memory, so that Ctrl-C leaves no partial file
        figure.savefig(buffer, format="png", dpi=100, metadata={"Software": PLOT_CREATOR})
        plots[name].write_bytes(buffer.getvalue())
    document = {"format_version": JSON_VERSION, "loads": loads, "plots": list(map(str, plots.values()))}
    document |= reproduction.to_dict()
    if args.json:
        print_json(document)
    else:
        _print_report(document)


def _is_generated_plot(path: Path) -> bool:
    with path.open("rb") as file:
        return f"Software\0{PLOT_CREATOR}".encode() in file.read(1024)


def _print_report(document: dict[str, Any]) -> None:
    def format_power_law(fit: tuple[float, float]) -> str:
        return f"{fit[0]:.4g} N^{fit[1]:.3g}"

    def format_exponential(fit: tuple[float, float]) -> str:
        return f"{fit[0]:.1f} exp(-{fit[1]:.3f} r)"

    def format_ratio_range(row: dict[str, Any]) -> str:
        return "{:.2f} to {:.2f}".format(*row["ratios"])

    print("pca's stages against N")
    rows = [["reservoir", "stage", "", "paper", "ours", "with a constant", "free power", "our means / paper"]]
    for row in document["power_laws"]:
        fits = [format_power_law(row[fit_key]) for fit_key in ("paper", "ours", "free")]
        fits.insert(2, "{:.3f}, {:+.1f}".format(*row["with_constant"]))
        rows.append([row["reservoir"], row["stage"], SYMBOLS[row["figure"]], *fits, format_ratio_range(row)])
    print_table(rows)

    print("\nWhole plans against N")
    rows = [["planner", "reservoir", "", "free power"]]
    for row in document["totals"]:
        rows.append([row["planner"], row["reservoir"], SYMBOLS[row["figure"]], format_power_law(row["free"])])
    print_table(rows)

    print("\npca's postprocess against the reservoir ratio r")
    rows = [["N", "", "paper", "ours", "our means / paper"]]
    for row in document["decays"]:
        fits = [format_exponential(row[fit_key]) for fit_key in ("paper", "ours")]
        rows.append([str(row["sites"]), SYMBOLS[row["figure"]], *fits, format_ratio_range(row)])
    print_table(rows)

    print("\nTimes at N = 400, in ms")
    rows = [["t1, t2 (us)", "planner", "", "published", "ours, saturated", "ours, minimal"]]
    for row in document["times"]:
        published = f"{row['published_ms']:g}" if row["published_ms"] else "-"
        simulated = [f"{row[name]:.2f}" if row[name] else "-" for name in ("saturated_ms", "minimal_ms")]
        rows.append(
            [f"{row['t1_us']:g}, {row['t2_us']:g}", row["planner"], row["kind"], published, *simulated]
        )
    print_table(rows)

    loads, too_few, failed = (
        sum(result[key] for result in document["results"]) for key in ("loads", "too_few", "failed")
    )
    print(
        f"\nOf {loads} loads at {len(document['results'])} points, {too_few} had too few atoms and "
        f"{failed} failed to plan; the means are over the rest.\nPlots: {', '.join(document['plots'])}"
    )
