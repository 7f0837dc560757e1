"""``artiq-pca plan``: plan the moves for one occupancy, and draw them."""

import argparse
import io
import math
from pathlib import Path
from typing import TYPE_CHECKING

from artiq_pca.cli.common import (
    add_json_argument,
    add_lab_arguments,
    check_plot_path,
    create_integer_parser,
    describe_lab_source,
    print_json,
)
from artiq_pca.cli.occupancy_input import add_shot_arguments, read_shot
from artiq_pca.drawing.terminal import format_rearrangement
from artiq_pca.errors import NotEnoughAtoms
from artiq_pca.lab import Lab
from artiq_pca.lab.motion import CONSTANT_SPEED
from artiq_pca.lab.target_pattern import CLEAR_MODES
from artiq_pca.planning.registry import find_planner, list_planner_names

if TYPE_CHECKING:
    from artiq_pca.planning.plan import Plan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    add_shot_arguments(parser)
    add_lab_arguments(parser)
    parser.add_argument("--clear", choices=CLEAR_MODES, help="where spare atoms are ejected; default: inside")
    parser.add_argument(
        "--aods", type=create_integer_parser(1), metavar="N", help="AODs that share the moves, 1 to 4"
    )
    parser.add_argument("--picture", type=Path, metavar="OUT.png", help="draw the paths; also .svg or .pdf")
    parser.add_argument("--animation", type=Path, metavar="OUT.gif", help="draw the moves as they happen")
    parser.add_argument("--overwrite", action="store_true", help="replace a picture or an animation")
    add_json_argument(parser)
    parser.epilog = (
        f"Planners: {', '.join(list_planner_names())}. With a lab file, the plan keeps to that lab's "
        "hardware and tones; with none, there is no such limit."
    )


def run(args: argparse.Namespace) -> None:
    """Plan the shot, and print or draw the plan."""
    if args.picture:
        check_plot_path("--picture", args.picture, args.overwrite)
    if args.animation:
        check_plot_path("--animation", args.animation, args.overwrite, (".gif",))
    flags = {"target.clear": args.clear, "aod.count": args.aods}
    lab, occupancy = read_shot(args, {key: value for key, value in flags.items() if value})
    find_planner(lab.cycle.planner)
    lab_name = describe_lab_source(args)

    # These import numba, which would delay --help and input errors.
    from artiq_pca.planning.api import solve_problem
    from artiq_pca.planning.risk import predict_survival
    from artiq_pca.rf.planner_input import build_offline_problem

    problem = build_offline_problem(lab, occupancy, limited=args.config is not None)
    try:
        plan = solve_problem(problem, lab.cycle.planner)
    except NotEnoughAtoms as error:
        raise NotEnoughAtoms(f"{error} A larger --array sets the shot among spare atoms.") from None
    cost = plan.cost(lab.t1_us, lab.t2_us, lab.timing.motion)
    played_us = problem.played_us(plan) if problem.played_us else None
    duration_us = cost.time_us if played_us is None else played_us
    survival = predict_survival(plan, [species.losses for species in lab.setup.species], duration_us)
    if problem.heat_risk:
        survival *= math.exp(-problem.heat_risk(plan))
    _write_plots(plan, lab, args)
    if args.json:
        metrics = {"t1_us": lab.t1_us, "t2_us": lab.t2_us, "played_us": played_us, "hardware": plan.hardware}
        print_json(
            plan.to_dict()
            | metrics
            | {"lab": lab_name, "cost": cost.to_dict(), "predicted_survival": survival}
        )
    else:
        sites = (plan.initial_species, plan.final_species, plan.target_species, plan.traps, plan.clear)
        if args.config:
            names = tuple(species.name for species in lab.setup.species)
        else:
            names = ()
        print(format_rearrangement(*sites, geometry=plan.geometry, species_names=names), end="\n\n")
        _print_report(plan, lab, lab_name, played_us, survival)


def _write_plots(plan: "Plan", lab: Lab, args: argparse.Namespace) -> None:
    times = (lab.t1_us, lab.t2_us, lab.timing.motion)
    explicit_lab = lab if args.config else None
    # Render in memory first, so that Ctrl-C leaves no partial file.
    if args.picture:
        from artiq_pca.drawing.plan_plot import draw_plan

        buffer = io.BytesIO()
        figure = draw_plan(plan, *times, lab=explicit_lab)
        figure.savefig(buffer, format=args.picture.suffix[1:].lower(), dpi=110)
        args.picture.write_bytes(buffer.getvalue())
    if args.animation:
        from artiq_pca.drawing.plan_plot import save_animation

        buffer = io.BytesIO()
        save_animation(plan, buffer, *times, lab=explicit_lab)
        args.animation.write_bytes(buffer.getvalue())


def _print_report(plan: "Plan", lab: Lab, lab_name: str, played_us: float | None, survival: float) -> None:
    cost = plan.cost(lab.t1_us, lab.t2_us, lab.timing.motion)
    print(f"{'stage':<12}{'C':>7}{'R':>7}{'D':>8}{'M':>9}{'T (ms)':>10}{'transfers':>11}")
    for name, stage_cost in (*cost.stages.items(), ("total", cost)):
        print(
            f"{name:<12}{stage_cost.captures:>7}{stage_cost.releases:>7}"
            f"{round(stage_cost.distance, 1):>8}{stage_cost.moves:>9.1f}"
            f"{stage_cost.time_us / 1e3:>10.3f}{stage_cost.atom_transfers:>11}"
        )
    if lab.timing.motion == CONSTANT_SPEED:
        travel = "D"
    else:
        travel = "the sum of each sweep's sqrt(D) times"
    print(
        "C captures, R releases, D sites of travel, M = (C + R) / 2, "
        f"T = (C + R) {lab.t1_us:g} us + {travel} {lab.t2_us:g} us\n"
    )
    if plan.planner == lab.cycle.planner:
        selection_clause = ""
    else:
        selection_clause = f", chosen by {lab.cycle.planner}"
    lines = {
        "lab": lab_name,
        "planner": f"{plan.planner}{selection_clause}, in {plan.geometry.format_size()} sites",
        "hardware": f"{plan.hardware}, with up to {plan.tones[0]} row and {plan.tones[1]} column tones",
        "survival": f"{survival:.1%} predicted chance that no target atom is lost",
    }
    if cost.serial_us is not None:
        lines["AODs"] = (
            f"{plan.aods} move at once, so the total T is less than the stages' {cost.serial_us / 1e3:.3f} ms"
        )
    if lab.setup.needs_rf:
        lines["chain"] = "T counts the comb's sites, and no time for empty tones to go dark: go by `played`"
    if played_us is not None:
        lines["played"] = f"{played_us / 1e3:.3f} ms on the {lab.rf.backend} back end"
    for name, text in lines.items():
        print(f"{name:<12}{text}")
