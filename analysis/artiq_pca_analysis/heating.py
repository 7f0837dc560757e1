"""Detect fitted move losses that include heating, which `auto` and the virtual lab add to [losses]."""

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.lab import Lab
from artiq_pca.physics.heating import build_heating_model
from artiq_pca.physics.model import build_lab_model
from artiq_pca_analysis.atom_histories import PlanSample
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.images import read_plans
from artiq_pca_analysis.runs import PER_CYCLE_KEYS, Run

# Predicted heating below this fraction of the loss in moves is negligible.
MAX_HEATING_FRACTION = 0.1
# With no [atoms], the virtual lab loses no atom to fast moves above this multiple of its fatal t1 and t2.
SAFE_TIME_FACTOR = 2.5
MAX_TRIAL_PLANS = 50


def describe_double_counting(data: Data, sample: PlanSample, lost_atom_count: float) -> str | None:
    """Return why `per_transfer` and `per_site` would count a loss twice in ``lab.toml``, or None.

    `lost_atom_count` is the number of atoms in `sample` that the fit attributes to those two.
    """
    for run, rows in data.parts:
        for lab in _list_labs(run, rows):
            if build_lab_model(lab) is None:
                if run.is_simulated and _has_fast_moves(run, lab):
                    return "it includes the loss that the virtual lab adds for fast moves; fit slower moves"
            elif run.is_simulated and lab.rf.backend != "ideal":
                return (
                    f"it includes the heating that the virtual lab adds for rf.backend={lab.rf.backend!r}; "
                    "fit a run with the ideal back end"
                )
            elif _predict_heating_loss(lab, sample) > MAX_HEATING_FRACTION * lost_atom_count:
                return (
                    "it includes heating, which is predicted from [atoms] and added to it; fit slower moves"
                )
    return None


def _list_labs(run: Run, rows: Ints) -> list[Lab]:
    """Return the run's lab with each timing that these rows of its cycles used."""
    assert run.lab is not None, "a fit needs a log"
    columns = [column for key, column in PER_CYCLE_KEYS.items() if key.startswith("timing.")]
    timings = run.cycles.iloc[rows][columns].drop_duplicates().to_dict("records")
    return [
        run.lab.copy_with_changes(timing=run.lab.timing.copy_with_changes(**timing)) for timing in timings
    ]


def _has_fast_moves(run: Run, lab: Lab) -> bool:
    has_fast_ramps = not run.needs_rf and lab.t1_us < SAFE_TIME_FACTOR * lab.simulation.fatal_t1_us
    return has_fast_ramps or lab.t2_us < SAFE_TIME_FACTOR * lab.simulation.fatal_t2_us


def _predict_heating_loss(lab: Lab, sample: PlanSample) -> float:
    """Return the number of atoms that heating loses in `sample`, extrapolated from its first plans."""
    model = build_heating_model(lab)
    assert model is not None, "the lab gives its physics"
    run, block = sample.blocks[0]
    losses = [
        np.sum(1 - model.compute_survival(plan), where=plan.final_species == run.species_id)
        for plan in read_plans(run, block[:MAX_TRIAL_PLANS])
    ]
    return float(np.mean(losses)) * sample.plans
