"""``artiq-pca check``: report whether a lab.toml is playable, and at what overhead."""

import argparse
import logging
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from artiq_pca.backend_registry import list_backend_names
from artiq_pca.cli.common import (
    add_json_argument,
    add_lab_arguments,
    create_integer_parser,
    describe_lab_source,
    load_lab_from_arguments,
    print_json,
)
from artiq_pca.errors import InputError, Unplayable
from artiq_pca.rf.devices import describe_device

if TYPE_CHECKING:
    from artiq_pca.lab import Lab
    from artiq_pca.rf.assessment import LabAssessment

FORMAT_VERSION = 1
TRIAL_SITE_BUDGET = 50_000
MAX_SHOTS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments to `parser`."""
    add_lab_arguments(parser)
    add_backend_argument(parser)
    parser.add_argument(
        "--shots",
        type=create_integer_parser(1),
        metavar="N",
        help="random loads to try; default: 20, fewer if large",
    )
    parser.add_argument("--seed", type=create_integer_parser(0), default=0, metavar="S", help="default: 0")
    add_json_argument(parser)
    parser.epilog = "If the lab is not playable, the exit status is 2 and the reasons go to standard error."


def add_backend_argument(parser: argparse.ArgumentParser) -> None:
    """Add --backend to `parser`."""
    parser.add_argument("--backend", choices=list_backend_names(), help="in place of the lab's rf.backend")


def run(args: argparse.Namespace) -> None:
    """Print the lab's assessment. Raises `Unplayable` if it has any problem."""
    lab = load_lab_from_arguments(args, {"rf.backend": args.backend} if args.backend else None)
    shots = args.shots or max(1, min(MAX_SHOTS, TRIAL_SITE_BUDGET // lab.traps.grid().size))

    from artiq_pca.rf.assessment import assess_lab  # imports numba, so validate the input first

    assessment = assess_lab(lab, shots, args.seed)
    _check_calibration(lab, assessment)
    _check_rf_limits(lab, assessment)
    if not assessment.problems:
        _try_virtual_run(lab, args.seed, assessment)
    if not assessment.problems:
        from artiq_pca.sim.timing_prediction import find_physics_warnings

        assessment.warnings += find_physics_warnings(lab)
    assessment.metrics["lab"] = describe_lab_source(args)
    if args.json:
        status = {
            "playable": not assessment.problems,
            "problems": assessment.problems,
            "warnings": assessment.warnings,
        }
        print_json({"format_version": FORMAT_VERSION, **status, "shots": shots, **assessment.metrics})
    else:
        print(f"{'playable':<12}{'NO' if assessment.problems else 'yes'}")
        for name, text in _iter_report_lines(
            assessment.metrics, shots, stepped=not describe_device(lab.setup.aods[0].lab).slopes
        ):
            print(f"{name:<12}{text}")
        for warning in assessment.warnings:
            print(f"{'warning':<12}{warning}")
    if assessment.problems:
        raise Unplayable("\n".join(["this lab is not playable.", *assessment.problems]))


def _try_virtual_run(lab: "Lab", seed: int, assessment: "LabAssessment") -> None:
    """Start the lab as `artiq-pca run` does, and append any error to ``assessment.problems``."""
    from artiq_pca.cycle.run_statistics import ConsecutiveFailureError
    from artiq_pca.sim.runner import run_smoke_test

    logging.disable(logging.WARNING)  # the assessment already includes these warnings
    try:
        run_smoke_test(lab, seed)
    except (InputError, ConsecutiveFailureError) as error:
        assessment.problems.append(str(error))
    finally:
        logging.disable(logging.NOTSET)


def _check_calibration(lab: "Lab", assessment: "LabAssessment") -> None:
    from artiq_pca.imaging.calibration.registration import check_lab_calibration

    calibration_check = check_lab_calibration(lab)
    assessment.metrics["calibration"] = calibration_check.summary
    if calibration_check.error_message:
        assessment.problems.append(calibration_check.error_message)
    assessment.warnings += calibration_check.warnings


def _check_rf_limits(lab: "Lab", assessment: "LabAssessment") -> None:
    from artiq_pca.lab.rf_limits import require_rf_limits

    if lab.rf.backend == "ideal":  # it exists only in the virtual lab
        return
    try:
        require_rf_limits(lab)
    except InputError as error:
        assessment.warnings.append(str(error))


def _iter_report_lines(metrics: dict[str, Any], shots: int, stepped: bool) -> Iterator[tuple[str, str]]:
    yield "lab", metrics["lab"]
    yield (
        "traps",
        "{traps}, {pitch_um:.3g} um apart or more; clearance {clearance_um:.3g} um".format(**metrics),
    )
    yield "calibration", metrics["calibration"]
    has_multiple_aods = "aods" in metrics
    yield (
        "back end",
        metrics["backend"]
        + (f" ({metrics['parts']})" if "parts" in metrics and not has_multiple_aods else ""),
    )
    yield (
        "planner",
        "{planner}, written for {planner_needs} hardware; the AOD is {hardware}".format(**metrics),
    )
    yield "timing", "t1 = {t1_us:g} us, t2 = {t2_us:g} us, {motion}, {sweep} sweeps".format(**metrics)
    if "tones" not in metrics:
        return
    for name, description in (("typical", f"median of {shots} loads"), ("worst", "with the hardest loads")):
        costs = metrics[name]
        yield (
            name,
            f"{costs['played_ms']:.2f} ms played, {costs['nominal_ms']:.2f} ms nominal, "
            f"overhead x{costs['overhead']:.3f}, "
            f"Program {costs['program_bytes'] / 1e3:.1f} kB ({description})",
        )
    for name, steps in metrics["steps"].items() if stepped else ():
        if steps:
            step_summary = "{typical} steps, from {fewest} to {most}".format(**steps)
        else:
            step_summary = "no steps"
        yield f"one {name}", step_summary
    if not stepped:
        yield "ramps", "slopes that the device makes, with no staircase"
    if has_multiple_aods:
        yield from _iter_overlap_lines(
            metrics["overlap"], len(metrics["aods"]), metrics["typical"]["played_ms"]
        )
    for aod_id, aod in enumerate(metrics.get("aods", [metrics]), 1):
        if has_multiple_aods:
            spans = " and ".join("{:.4g} to {:.4g}".format(*span) for span in aod["range_mhz"])
            yield f"AOD {aod_id}", f"{spans} MHz ({aod['parts']})"
        indent = "  " if has_multiple_aods else ""
        yield from ((indent + name, text) for name, text in _iter_output_lines(aod))
    if metrics.get("unsplit_nominal_ms", math.inf) < 0.995 * metrics["typical"]["nominal_ms"]:
        if "cards_wanted" in metrics:
            cards = " ({} + {} cards)".format(*metrics["cards_wanted"])
        else:
            cards = ""
        required_tones = "{} + {}".format(*metrics["tones"]["wanted"])
        unsplit = metrics["unsplit_nominal_ms"]
        yield "more tones", f"{required_tones}{cards} would split no typical bus: {unsplit:.2f} ms nominal"
    yield "loading", f"{metrics['loads_with_enough_atoms']:.1%} of loads have enough atoms"


def _iter_output_lines(aod: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if chain := aod.get("chain"):
        if chain["closest_mhz"]:
            spacing_clause = f", {chain['closest_mhz']:.3g} MHz apart or more"
        else:
            spacing_clause = ""
        yield (
            "chain",
            f"{chain['tones']} tones{spacing_clause}, lit between moves; and one tone on the other axis",
        )
    else:
        used, available = ("{} + {}".format(*aod["tones"][name]) for name in ("used", "available"))
        yield "tones", f"{used} used, of {available} (rows + columns)"
    yield "amplitude", "{:.4f} and {:.4f} of full scale for each tone".format(*aod["tone_amplitude"])
    light_fraction = aod["tweezer_light"]
    yield (
        "light",
        f"each tweezer has 1/{1 / light_fraction:.4g} of the light of one full-scale tone on each axis",
    )


def _iter_overlap_lines(
    overlap: dict[str, Any], aod_count: int, played_ms: float
) -> Iterator[tuple[str, str]]:
    serial_ms = overlap["serial_nominal_ms"]
    if serial_ms:
        speedup_clause = (
            f", in {played_ms / serial_ms:.2f} of the {serial_ms:.2f} ms nominal of one at a time"
        )
    else:
        speedup_clause = ""
    yield "overlap", f"{overlap['at_once']} of {aod_count} AODs at once{speedup_clause}"
    if overlap["takes_turns"]:
        yield "", "they take turns: a write to this device holds up the core's timeline for too long"
    elif (event_ns := overlap["event_ns_for_all"]) is not None:
        yield (
            "",
            f"they share one CPU: all {aod_count} sweep with no wait "
            f"if rf.core.event_ns is {event_ns} or less",
        )
