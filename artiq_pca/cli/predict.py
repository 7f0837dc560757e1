"""``artiq-pca predict``: predict whether atoms survive a move, and recommend t1 and t2."""

import argparse
import io
import logging
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from artiq_pca.cli.common import (
    LAB_FILE,
    add_config_argument,
    add_json_argument,
    check_plot_path,
    create_integer_parser,
    print_json,
    show_progress,
)
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab, load_lab
from artiq_pca.limits import MAX_ARRAY_SIDE

if TYPE_CHECKING:
    from artiq_pca.sim.timing_prediction import PredictedTimingMap, TimingCandidate, TrialResult

logger = logging.getLogger(__name__)

DEFAULT_PLOT_PATH = Path("predict.png")
DEFAULT_ATOMS = 2000
MAX_ATOMS = 1_000_000
MAX_MOVES = 10_000
LAB_FLAGS = {
    "t1_us": "timing.t1_us",
    "t2_us": "timing.t2_us",
    "sweep": "timing.sweep",
    "ramp": "timing.ramp",
    "backend": "rf.backend",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    lab = parser.add_argument_group("the lab (flags override the file)")
    add_config_argument(lab)
    lab.add_argument("--t1-us", type=float, help="one depth ramp")
    lab.add_argument("--t2-us", type=float, help="one site of travel")
    lab.add_argument("--sweep", metavar="SHAPE", help="as timing.sweep")
    lab.add_argument("--ramp", metavar="SHAPE", help="as timing.ramp")
    lab.add_argument("--backend", metavar="NAME", help="the RF source that plays the move")
    selection = parser.add_argument_group("in a lab with two species, or several AODs")
    selection.add_argument(
        "--species", type=create_integer_parser(1), default=1, metavar="N", help="1 or 2; default: 1"
    )
    selection.add_argument(
        "--aod",
        type=create_integer_parser(1),
        metavar="N",
        help="1 to 4; default: the first that moves this species",
    )
    move = parser.add_argument_group("one move")
    move.add_argument("--sites", type=create_integer_parser(1), metavar="N", help="move an atom N columns on")
    move.add_argument(
        "--moves", type=create_integer_parser(1), metavar="K", help="and back, and so on: K moves in all"
    )
    move.add_argument(
        "--atoms", type=create_integer_parser(1), metavar="N", help=f"tries; default: {DEFAULT_ATOMS}"
    )
    move.add_argument(
        "--seed", type=create_integer_parser(0), metavar="S", help="for their thermal motion; default: 0"
    )
    scan = parser.add_argument_group("with no --sites: a scan of t1 and t2, and a recommendation")
    scan.add_argument(
        "--output", type=Path, metavar="OUT.png", help=f"also .svg or .pdf; default: {DEFAULT_PLOT_PATH}"
    )
    scan.add_argument("--overwrite", action="store_true", help="replace an existing picture")
    add_json_argument(parser)


def run(args: argparse.Namespace) -> None:
    """Simulate one move, or scan t1 and t2."""
    _check_arguments(args)
    path = args.config
    if path is None:
        raise InputError(
            f"There is no {LAB_FILE} here. Give --config, with a lab file that has atoms.species, "
            "traps.depth_uk and traps.waist_um. `artiq-pca init --example lanes` writes one."
        )
    full_lab = load_lab(
        path, {key: getattr(args, flag) for flag, key in LAB_FLAGS.items() if getattr(args, flag) is not None}
    )

    aod = _select_aod(full_lab, args)
    lab = full_lab.setup.create_view(args.species, aod)

    # These import numba, which would delay input errors.
    from artiq_pca.jit import COMPILED
    from artiq_pca.physics.model import NO_NUMBA_WARNING, describe_assumptions
    from artiq_pca.sim.timing_prediction import describe_view, require_motion_model

    require_motion_model(lab)
    if warning := describe_assumptions(lab):
        logger.warning("%s", warning)
    if not COMPILED:
        logger.warning("%s", NO_NUMBA_WARNING)
    result, lines = _predict_move(lab, args) if args.sites else _run_timing_scan(lab, args)
    if args.json:
        print_json(result | {"lab": str(path), "species": args.species, "aod": aod + 1})
        return
    if label := describe_view(full_lab, args.species, aod):
        lines = {"for": f"{label}; --species and --aod choose another", **lines}
    for name, text in {"lab": f"{path}, on the {lab.rf.backend} back end", **lines}.items():
        print(f"{name:<14}{text}")


def _check_arguments(args: argparse.Namespace) -> None:
    for flag, maximum in (("sites", MAX_ARRAY_SIDE - 1), ("moves", MAX_MOVES), ("atoms", MAX_ATOMS)):
        if (getattr(args, flag) or 0) > maximum:
            raise InputError(f"--{flag} {getattr(args, flag)} is too many. Give at most {maximum}.")
    if args.sites and args.output:
        raise InputError("--output is for the picture of a scan. Remove it, or remove --sites.")
    for flag in () if args.sites else ("moves", "atoms", "seed"):
        if getattr(args, flag) is not None:
            raise InputError(f"--{flag} is for one move. Add --sites.")
    if args.output is not None:
        check_plot_path("--output", args.output, args.overwrite)


def _select_aod(lab: Lab, args: argparse.Namespace) -> int:
    species_count = len(lab.setup.species)
    if args.species > species_count:
        raise InputError(f"--species {args.species} was given, but the lab has {species_count} species.")
    species = lab.setup.species[args.species - 1]
    aod_ids = [aod + 1 for aod in species.aod_indices]
    if args.aod not in (None, *aod_ids):
        raise InputError(
            f"--aod {args.aod} does not move {species.name} in this lab. "
            f"Give {' or '.join(map(str, aod_ids))}."
        )
    return (args.aod or aod_ids[0]) - 1


def _predict_move(lab: Lab, args: argparse.Namespace) -> tuple[dict[str, Any], dict[str, str]]:
    from artiq_pca.sim.timing_prediction import simulate_move

    moves = args.moves or 1
    atoms = args.atoms or DEFAULT_ATOMS
    with show_progress(1, "trial", quiet=args.json):
        trial = simulate_move(lab, args.sites, moves, atoms, args.seed or 0)
    result = {"survival": trial.survival, "energy_gain_uk": trial.energy_gain_uk, "atoms": atoms}
    setting = _describe_setting((lab.t1_us, lab.t2_us, lab.timing.sweep))
    return result, {
        "moves": f"{moves} of {args.sites} sites, at {setting}",
        "survival": f"{trial.survival:.4f} of {atoms} tries, from the motion alone: [losses] comes on top",
        "heat": "no atom is left"
        if trial.energy_gain_uk is None
        else f"{trial.energy_gain_uk:.1f} uK for each survivor, in traps {lab.traps.depth_uk:g} uK deep",
    }


def _run_timing_scan(lab: Lab, args: argparse.Namespace) -> tuple[dict[str, Any], dict[str, str]]:
    from artiq_pca.sim import timing_prediction

    current_setting = timing_prediction.TimingCandidate(lab.t1_us, lab.t2_us, lab.timing.sweep)
    with show_progress(timing_prediction.CELL_COUNT, "setting", quiet=args.json) as advance:
        scan = timing_prediction.scan_timing(lab, lambda: advance(""))
        current_trial = timing_prediction.evaluate_setting(lab, current_setting)
        recommendation = timing_prediction.recommend_timing(lab, scan)
    plot_path = _write_plot(lab, args, scan, current_setting, recommendation[0] if recommendation else None)
    tables = {
        name: np.where(np.isnan(table := getattr(scan, name)), np.array(None), table).tolist()
        for name in ("survival", "energy_gain_uk")
    }
    result = {
        "survival": current_trial and current_trial.survival,
        "energy_gain_uk": current_trial and current_trial.energy_gain_uk,
        "recommended": recommendation and recommendation[0]._asdict() | recommendation[1]._asdict(),
        "scan": {"sweeps": scan.sweeps, "t1_us": scan.t1_us.tolist(), "t2_us": scan.t2_us.tolist(), **tables},
        "picture": plot_path and str(plot_path),
    }
    lines = {
        "trial": "four moves of 1, 2, 5 and 3 sites with no cooling, from the motion alone"
        + (", and a trip of lanes" if lab.cycle.planner == "lanes" else ""),
        "now": f"{_describe_setting(current_setting)}: {_describe_trial(current_trial)}",
        "recommended": f"{_describe_setting(recommendation[0])}: {_describe_trial(recommendation[1])}"
        if recommendation
        else (
            "nothing: no setting of the scan is safe together with its neighbours. Try deeper tweezers, "
            "colder atoms, a finer staircase or another back end"
        ),
        "picture": str(plot_path or "none, since matplotlib is missing: install the [analysis] extra"),
    }
    return result, lines | (
        {"next": "this is a model, so confirm the times with Scan timing"} if recommendation else {}
    )


def _write_plot(
    lab: Lab,
    args: argparse.Namespace,
    scan: "PredictedTimingMap",
    current_setting: "TimingCandidate",
    recommendation: "TimingCandidate | None",
) -> Path | None:
    if find_spec("matplotlib") is None:
        return None
    from artiq_pca.drawing.timing_map import draw_timing_map

    requested_path = args.output or DEFAULT_PLOT_PATH
    path = requested_path
    suffix_index = 1
    while path.exists() and not args.overwrite:
        suffix_index += 1
        path = requested_path.with_stem(f"{requested_path.stem}-{suffix_index}")
    title = f"Four moves of one {lab.atoms.species} atom with no cooling, on the {lab.rf.backend} back end"
    buffer = io.BytesIO()  # render in memory, so that Ctrl-C leaves no partial file
    draw_timing_map(scan, lab.traps.depth_uk or 1.0, current_setting, recommendation, title).savefig(
        buffer, format=path.suffix[1:].lower(), dpi=100
    )
    path.write_bytes(buffer.getvalue())
    return path


def _describe_setting(setting: tuple[float, float, str]) -> str:
    return "t1 = {:g} us, t2 = {:g} us, {} sweeps".format(*setting)


def _describe_trial(trial: "TrialResult | None") -> str:
    from artiq_pca.sim.timing_prediction import MAX_LOSS

    if trial is None:
        return "the back end cannot play this"
    if trial.energy_gain_uk is None:
        heating_clause = ""
    else:
        heating_clause = f", heat {trial.energy_gain_uk:.0f} uK"
    return f"{'safe' if trial.loss <= MAX_LOSS else 'NOT SAFE'} (loss {trial.loss:.2%}{heating_clause})"
