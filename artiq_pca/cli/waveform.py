"""``artiq-pca waveform``: plot a plan's frequencies and amplitudes against time."""

import argparse
import io
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from artiq_pca.cli.check import add_backend_argument
from artiq_pca.cli.common import (
    add_lab_arguments,
    check_plot_path,
    create_integer_parser,
    describe_lab_source,
    load_lab_from_arguments,
)
from artiq_pca.errors import InputError
from artiq_pca.files.text import parse_json, read_text

if TYPE_CHECKING:
    from artiq_pca.planning.plan import Plan

# By default the plot shows about this many ramps or sites of travel.
DEFAULT_STEP_COUNT = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    parser.add_argument(
        "plan",
        type=Path,
        nargs="?",
        metavar="PLAN.json",
        help="from `artiq-pca plan --json`; default: the plan for a random load",
    )
    add_lab_arguments(parser)
    add_backend_argument(parser)
    parser.add_argument(
        "--seed", type=create_integer_parser(0), default=0, metavar="S", help="for the random load"
    )
    parser.add_argument("--test-pattern", action="store_true", help="plot what the bring-up experiment plays")
    parser.add_argument("--start-us", type=float, default=0.0, help="the plot's left edge; default: 0")
    parser.add_argument(
        "--span-us",
        type=float,
        help="its width; default: the first few buses, or a chain's whole move; inf: all",
    )
    parser.add_argument(
        "--output", type=Path, default=Path("waveform.png"), metavar="OUT.png", help="also .svg or .pdf"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing picture")


def run(args: argparse.Namespace) -> None:
    """Compile the plan for the lab's back end, and plot its RF."""
    _check_arguments(args)
    # These import numba and matplotlib, which would delay input errors.
    from artiq_pca.drawing.waveform_plot import draw_waveform
    from artiq_pca.realtime.embedded import EmbeddedRf
    from artiq_pca.rf.compiler import Compiler
    from artiq_pca.rf.patterns import build_random_plan, compile_scope_program
    from artiq_pca.rf.spectral_lines import compute_spectral_lines

    changes: dict[str, Any] = {"rf.backend": args.backend} if args.backend else {}
    plan = _read_plan(args.plan) if args.plan else None
    if plan is not None and not (args.config or args.array):
        changes |= _build_plan_lab_changes(plan)
    lab = load_lab_from_arguments(args, changes)
    compiler = Compiler(lab)
    if plan is not None and len(plan.shape) == 1 and plan.shape != lab.traps.shape:
        plan = plan.map_to_geometry(lab.geometry)
    if args.test_pattern:
        name = "test pattern"
        program = compile_scope_program(compiler)
    else:
        plan = plan or build_random_plan(compiler, args.seed)
        name = plan.planner or "Plan"
        program = compiler.compile(plan)
    if not program.nominal_us:
        raise InputError("The plan has no moves, so there is no RF to plot.")
    if args.start_us >= program.played_us:
        raise InputError(f"--start-us {args.start_us:g} is past the plan's end at {program.played_us:g} us.")

    span_us = args.span_us or (math.inf if program.rest else DEFAULT_STEP_COUNT * max(lab.t1_us, lab.t2_us))
    end_us = min(args.start_us + span_us, (1.15 if program.rest else 1.01) * program.played_us)
    title = (
        f"{name} on the {lab.rf.backend} back end: "
        f"{program.played_us / 1e3:.3f} ms played, {program.nominal_us / 1e3:.3f} ms nominal"
    )
    spectra = compute_spectral_lines(lab, program, args.start_us, end_us)
    trace = EmbeddedRf(lab).play(program.words)
    figure = draw_waveform(trace, args.start_us, end_us, title, spectra, lab.aod.count)
    buffer = io.BytesIO()  # render in memory, so that Ctrl-C leaves no partial file
    figure.savefig(buffer, format=args.output.suffix[1:].lower(), dpi=100)
    args.output.write_bytes(buffer.getvalue())
    source = describe_lab_source(args)
    print(f"{title}, in {source}. Wrote {args.output}, from {args.start_us:g} to {end_us:.0f} us.")


def _build_plan_lab_changes(plan: "Plan") -> dict[str, Any]:
    """Return the changes that give the built-in lab the traps of `plan`."""
    changes: dict[str, Any] = {"aod.hardware": plan.hardware, "target.sites": [0], "cycle.planner": "auto"}
    changes["aod.count"] = plan.aods
    if len(plan.shape) == 2:
        return changes | {"traps.rows": plan.shape[0], "traps.columns": plan.shape[1]}
    geometry = plan.geometry
    lengths = {"traps.clearance_um": geometry.clearance_um, "traps.tolerance_um": geometry.tolerance_um}
    return changes | lengths | {"traps.positions_um": geometry.points_um.tolist()}


def _check_arguments(args: argparse.Namespace) -> None:
    if args.plan and args.test_pattern:
        raise InputError("Give a plan or --test-pattern, not both.")
    if not 0 <= args.start_us < math.inf:
        raise InputError(f"--start-us {args.start_us:g} is not a time in the plan. Give 0 or more.")
    if args.span_us is not None and not args.span_us >= 0.01:
        raise InputError(f"--span-us {args.span_us:g} is too short to plot. Give microseconds, 0.01 or more.")
    check_plot_path("--output", args.output, args.overwrite)


def _read_plan(path: Path) -> "Plan":
    from artiq_pca.planning.plan import Plan

    document = parse_json(read_text(path), path)
    try:
        return Plan.from_dict(document)
    except InputError as error:
        raise InputError(f"{path}: {error} Make a plan with `artiq-pca plan --json`.") from None
