"""``artiq-pca run``: run cycles in the virtual lab, without ARTIQ."""

import argparse
import logging
import math
import secrets
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

from artiq_pca.cli.common import (
    add_json_argument,
    add_lab_arguments,
    create_integer_parser,
    describe_lab_source,
    print_json,
    show_progress,
)
from artiq_pca.cli.load_arguments import (
    add_load_arguments,
    load_lab_and_calibration,
    read_loads,
    uses_calibration_traps,
)
from artiq_pca.cycle.records import CycleRecord, Outcome, build_lab_target
from artiq_pca.cycle.run_statistics import ConsecutiveFailureError, RunStatistics
from artiq_pca.drawing.terminal import format_rearrangement
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.log.writer import LogError, LogWriter, check_can_create

logger = logging.getLogger(__name__)

DEFAULT_CYCLES = 100
MAX_HOLD_S = 1e6
OUTCOME_TEXTS = {
    Outcome.DEFECTS_LEFT: "with defects left",
    Outcome.TOO_FEW_ATOMS: "with too few atoms",
    Outcome.BAD_FRAME: "with a bad frame",
    Outcome.NO_PLAN: "with no plan",
    Outcome.FAILED: "failed",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    add_lab_arguments(parser)
    parser.add_argument(
        "--cycles",
        type=create_integer_parser(1),
        metavar="N",
        help=f"default: {DEFAULT_CYCLES}, or all frames of --loads",
    )
    parser.add_argument(
        "--rounds", type=create_integer_parser(1), metavar="N", help="the most rounds of moves a cycle"
    )
    parser.add_argument("--backend", metavar="NAME", help="the RF source whose limits and timing apply")
    parser.add_argument("--frames", metavar="WHICH", help="frames to keep: none, all, every or failures")
    parser.add_argument(
        "--seed", type=create_integer_parser(0), metavar="S", help="default: a random one, which is logged"
    )
    parser.add_argument("--ideal", action="store_true", help="no random losses and no camera noise")
    parser.add_argument(
        "--hold",
        type=_parse_hold_seconds,
        nargs="+",
        metavar="SECONDS",
        help="after each defect-free cycle, hold the atoms for the next of these times, and image them",
    )
    parser.add_argument("--output", type=Path, metavar="LOG.hdf5", help="default: named for the time")
    add_json_argument(parser)
    add_load_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Run and log the cycles, print their summary, and return the exit status."""
    flags = {"cycle.rounds": args.rounds, "rf.backend": args.backend, "log.frames": args.frames}
    source = describe_lab_source(args)
    if uses_calibration_traps(args):
        source += f", with the traps of {args.calibration}"
    lab, calibration = load_lab_and_calibration(
        args, {key: value for key, value in flags.items() if value is not None}
    )
    seed = secrets.randbelow(2**31) if args.seed is None else args.seed
    path = args.output or Path(f"pca-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}.hdf5")
    check_can_create(path)

    # These import numba, which would delay --help and input errors.
    from artiq_pca.jit import COMPILED
    from artiq_pca.sim.runner import VirtualRun

    loads = read_loads(args, lab, calibration) if args.loads and calibration else None
    if loads is None:
        cycles = args.cycles or DEFAULT_CYCLES
    else:
        cycles = len(loads)
    run_metadata = {"source": "virtual lab", "ideal": args.ideal, "compiled": COMPILED, "lab": source}
    if args.loads:
        run_metadata |= {
            "source": "virtual lab, loaded from real frames",
            "loads": list(map(str, args.loads)),
        }
    statistics = RunStatistics(lab)
    example_record = None
    failure = None
    holds_s = cycle(args.hold or ())
    if not args.json:
        logging.getLogger("artiq_pca.jit").setLevel(logging.INFO)  # announces the first run's compilation
    with show_progress(cycles, "cycle", quiet=args.json) as advance:
        virtual_run = VirtualRun(lab, seed, ideal=args.ideal, calibration=calibration)
        with (
            _collect_stop_signals() as stop_signals,
            LogWriter(path, lab, seed=seed, calibrations=virtual_run.calibrations, run=run_metadata) as log,
        ):
            try:
                while statistics.cycles < cycles and not stop_signals:
                    record = virtual_run.run_cycle(
                        statistics.cycles, None if loads is None else loads[statistics.cycles]
                    )
                    if args.hold and record.outcome == Outcome.DEFECT_FREE:
                        record = virtual_run.add_measurement(record, next(holds_s))
                    log.append(record)
                    example_record = record if len(record.rounds) > 1 else example_record
                    statistics.add_cycle(record)
                    advance(f"{statistics.defect_free} defect-free")
            except (ConsecutiveFailureError, LogError) as error:
                failure = error
            if failure:
                end_reason = str(failure)
            elif stop_signals:
                end_reason = f"stopped by {stop_signals[0].name}"
            else:
                end_reason = "finished"
            log.close(end_reason)
    if failure:
        raise InputError(f"{failure}\nThe {statistics.cycles} finished cycles are in {path}.")
    summary = statistics.build_summary() | {"truly_defect_free": virtual_run.truly_defect_free, "lab": source}
    summary |= {
        "trajectories": virtual_run.apparatus.has_trajectories,
        "seed": seed,
        "compiled": COMPILED,
        "log": str(path),
    }
    if args.json:
        print_json(summary)
    else:
        _print_report(lab, example_record, summary)
    if stop_signals:
        logger.warning(
            "stopped by %s after %d cycles, which are in %s.", stop_signals[0].name, statistics.cycles, path
        )
        return 128 + stop_signals[0]
    return 0


def _parse_hold_seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= MAX_HOLD_S:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds from 0 to {MAX_HOLD_S:g}.")
    return seconds


@contextmanager
def _collect_stop_signals() -> Iterator[list[signal.Signals]]:
    """Collect SIGINT and SIGTERM in the yielded list, so that the current cycle completes and is logged."""
    stop_signals: list[signal.Signals] = []
    signal_types = (signal.SIGINT, signal.SIGTERM)
    before = [
        signal.signal(
            signal_type, lambda signal_number, _: stop_signals.append(signal.Signals(signal_number))
        )
        for signal_type in signal_types
    ]
    try:
        yield stop_signals
    finally:
        for signal_type, handler in zip(signal_types, before, strict=True):
            signal.signal(signal_type, handler)


def _print_report(lab: Lab, example_record: CycleRecord | None, summary: dict[str, Any]) -> None:
    if example_record:
        target = build_lab_target(lab)
        last = example_record.rounds[-1]
        first = next(round_record for round_record in example_record.rounds if round_record.load == last.load)
        print(f"Cycle {example_record.number}:")
        before = first.occupancy
        after = last.occupancy
        print(
            format_rearrangement(
                before,
                after,
                target.species,
                lab.traps.grid(),
                target.clear,
                geometry=lab.geometry,
                species_names=[species.name for species in lab.setup.species],
            )
        )
        print()
    other_outcomes = [
        f"{summary[outcome.name.lower()]} {label}"
        for outcome, label in OUTCOME_TEXTS.items()
        if summary[outcome.name.lower()]
    ]
    if summary["trajectories"]:
        losses = "trajectories"
    else:
        losses = "rules of thumb, since it gives no [atoms] and beams"
    lines = {
        "lab": summary["lab"],
        "atoms": f"moved by {losses}",
        "cycles": f"{summary['cycles']} in the virtual lab, by {lab.cycle.planner}, seed {summary['seed']}",
        "defect-free": f"{summary['defect_free']} ({summary['defect_free_rate']:.1%})"
        + (f"; the rest: {', '.join(other_outcomes)}" if other_outcomes else ""),
        "truly whole": f"{summary['truly_defect_free']}, going by the virtual atoms, not by their last image",
        "filling": f"{summary['filling']:.3%}",
        "moves": f"{summary['played_ms']:.2f} ms a cycle on the {lab.rf.backend} back end "
        f"(nominal {summary['nominal_ms']:.2f} ms)",
        "host latency": f"{summary['latency_ms']:.2f} ms from frame to program, "
        + ("with numba" if summary["compiled"] else "without numba: see docs/install.md"),
        "log": f"{summary['log']} (read it with artiq-pca-analyze)",
    }
    if summary["measurements"]:
        lines["science"] = f"{summary['measurements']} images, each tagged with its hold time"
    for name, text in lines.items():
        print(f"{name:<14}{text}")
