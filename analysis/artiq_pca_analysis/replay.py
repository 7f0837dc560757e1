"""Encode one cycle for the report's animation script. All positions are [y, x] in micrometres."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from artiq_pca.array_types import Floats, Ints
from artiq_pca.drawing.timed_steps import TimedStep, iter_timed_steps
from artiq_pca.lab.trap_sources import Layout
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.images import read_plans
from artiq_pca_analysis.runs import Run

if TYPE_CHECKING:
    from artiq_pca.planning.plan import Plan


def build_replay(data: Data, cycle: int | None = None) -> dict[str, Any] | None:
    """Return the images and plans of the last load of `cycle`, or None if there is nothing to replay.

    By default, the first cycle with the most rounds is used.
    """
    if data.runs[0].lab is None or not len(data):
        return None
    cycles = data.cycles[data.cycles["last_good_round"] >= 0]
    if cycle is not None:
        cycles = cycles[cycles["cycle"] == cycle]
    if cycles.empty:
        return None
    max_rounds = data.rounds[["run", "cycle", "round"]][data.rounds["good"]].groupby(["run", "cycle"]).max()
    selected_cycle = cycles.loc[cycles.join(max_rounds, on=["run", "cycle"])["round"].idxmax()]
    run = data.runs[selected_cycle["run"]]
    last = int(selected_cycle["last_good_round"])
    first = last - int(run.rounds["round"].iloc[last])
    run = run.parent_run or run  # show both species, since each is an obstacle for the other
    rows = np.arange(first, last + 1)
    plans = read_plans(run, rows)
    target = run.targets[selected_cycle["target"]]
    outcome = selected_cycle["outcome"].replace("defect_free", "defect-free").replace("_", " ")
    trap_indices = np.cumsum(run.traps) - 1
    return {
        "title": f"Cycle {selected_cycle['cycle']} of {run.path.name}: {outcome}. {selected_cycle['reason']}",
        "legend": _format_legend(run),
        "traps": _round_positions(run.get_positions_um(Layout.SORTED)[run.traps]),
        # A chain's traps in the first image. Its empty tones are disabled after that.
        "comb": _round_positions(_get_round_positions_um(run, first)[run.traps]) if run.needs_rf else None,
        "pitch": plans[0].geometry.pitch_um,
        "aods": run.settings["aod.count"],
        "target": "".join(np.where(target.clear, "x", target.species.astype(int).astype(str))[run.traps]),
        "rounds": [
            {
                "atoms": "".join(plan.initial_species[run.traps].astype(str)),
                "steps": [
                    _encode_step(step, trap_indices)
                    for step in _build_timed_steps(run, row, plan, selected_cycle)
                ],
            }
            for row, plan in zip(rows.tolist(), plans, strict=True)
        ],
    }


def _format_legend(run: Run) -> str:
    """Return the text that explains the script's colours."""
    first, *second = run.species_names
    if second:
        atoms = f"{first} is blue, and {second[0]} orange."
    else:
        atoms = "Atoms are blue."
    rings = ("black", "pink", "green", "grey")[: run.settings["aod.count"]]
    by_aod = ", ".join(f"{colour} for AOD {aod}" for aod, colour in enumerate(rings, 1))
    return (
        f"The target is shaded. {atoms} A held atom has a ring{f': {by_aod}' if len(rings) > 1 else ''}. "
        "A cross marks an atom that the next image missed."
    )


def _get_round_positions_um(run: Run, row: int) -> Floats:
    return run.get_positions_um(run.get_layout(row))


def _build_timed_steps(run: Run, row: int, plan: "Plan", cycle: pd.Series) -> list[TimedStep]:
    """Return the steps of `plan` sorted by start time, so that several AODs are animated concurrently."""
    assert run.lab is not None, "only a log has plans"
    layouts_um = (
        (_get_round_positions_um(run, row), run.get_positions_um(Layout.SORTED)) if run.needs_rf else None
    )
    steps = iter_timed_steps(plan, cycle["t1_us"], cycle["t2_us"], run.lab.timing.motion, layouts_um)
    return sorted(steps, key=lambda step: step.start_us)


def _encode_step(step: TimedStep, trap_indices: Ints) -> dict[str, Any]:
    """Encode `step`. `sites` indexes the traps that it empties or fills; `held` is the state after it."""
    is_still_held = ~(step.held_to[:, None] == step.released).all(axis=2).any(axis=1)
    return {
        "op": "drop" if step.stage == "drop" else step.op,
        "aod": step.aod,
        "sites": trap_indices[step.sites].tolist(),
        "atoms": "".join(step.site_species.astype(str)),
        "held": _round_positions(step.held_to[is_still_held]),
        "species": "".join(step.species[is_still_held].astype(str)),
    }


def _round_positions(positions_um: Floats) -> list[list[float]]:
    """Round to a nanometre, which keeps the page small."""
    return positions_um.round(3).tolist()
