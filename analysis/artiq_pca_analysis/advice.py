"""Predict, from the fitted losses, which settings would help most."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.cycle.state_machine import PLANNING_ERRORS, CycleMachine
from artiq_pca.errors import InputError, NotEnoughAtoms
from artiq_pca.jit import COMPILED
from artiq_pca.lab import Lab
from artiq_pca.lab.setup import SpeciesSetup
from artiq_pca.lab.tables import Losses
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.physics.heating import build_heating_model
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.risk import compute_move_risk
from artiq_pca.random_loads import assign_species
from artiq_pca.statistics import UNKNOWN, Estimate, estimate_mean, to_json_value
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.images import compute_site_travel
from artiq_pca_analysis.loss_fit import MAX_PROBABILITY, LossFit
from artiq_pca_analysis.runs import PER_CYCLE_KEYS

# Predict the performance for given losses by running the real planners on random loads.

TRIAL_LOADS = 12


class Prediction(NamedTuple):
    """Per random load: the probability of a defect-free last image, and the mean duration in seconds."""

    probabilities: Floats
    seconds: Floats


class HeatingContribution(NamedTuple):
    """The split of the fitted move loss, which includes heating, for a lab with a physics model."""

    # The fraction of the fitted loss that heating does not explain. It is independent of the timing.
    baseline_loss: float
    # The factor on the predicted heating loss: below 1 if the run lost less than was predicted.
    weight: float


class _SpeciesModel:
    """The loading and loss model of one species."""

    def __init__(
        self, species: SpeciesSetup, target_species: Ints, heating_contribution: HeatingContribution | None
    ) -> None:
        self.species_id = species.id
        self.needed = np.count_nonzero(target_species == species.id)
        self.traps = species.trap_source.trap_mask
        self.loading = species.lab.traps.loading_probability
        self.heat = build_heating_model(species.lab)
        self._heating_contribution = heating_contribution
        self._losses = species.losses

    def compute_hazard(self, plan: Plan, travel: Floats | Ints, seconds: float) -> Floats:
        """Return, per site, -log of the probability that this species' atom survives to the next image."""
        losses = self._losses
        moving = _compute_fitted_hazard(plan, travel, losses.per_transfer, losses.per_site)
        if self.heat is not None and self._heating_contribution is not None:
            floor, weight = self._heating_contribution
            moving = floor * moving - np.log1p(
                -np.minimum(weight * (1 - self.heat.compute_survival(plan)), MAX_PROBABILITY)
            )
        return moving + seconds / losses.lifetime_s - math.log1p(-losses.per_image)


class Predictor:
    """Simulates cycles of `lab` with its [losses]. `pause_s` is the duration of an image plus the host's
    reply.

    `heat` has an entry for each species. An entry that is not None replaces part of the move loss with the
    heating that the lab's physics model predicts.
    """

    def __init__(
        self, lab: Lab, pause_s: float, heat: Sequence[HeatingContribution | None] = (None, None)
    ) -> None:
        self._lab = lab
        self._pause_s = pause_s
        self._machine = CycleMachine(lab)
        self._target = lab.setup.target_species
        self._species = [
            _SpeciesModel(species, self._target, heat[species.id - 1]) for species in lab.setup.species
        ]

    def predict_cycles(self, count: int) -> Prediction:
        """Simulate `count` cycles. Raises `InputError` if the lab cannot play a first round."""
        probabilities, seconds = np.zeros((2, count))
        sequence = self._lab.sequence
        for cycle in range(count):
            # All options use the same loads, which reduces the variance of their differences.
            random = np.random.default_rng(cycle)
            for _ in range(1 + self._lab.cycle.reloads):
                atoms = self._sample_load(random)
                seconds[cycle] += 1e-3 * (sequence.load_ms + sequence.after_load_ms) + self._pause_s
                if all(
                    np.count_nonzero(atoms == model.species_id) >= model.needed for model in self._species
                ):
                    probabilities[cycle], rounds_s = self._simulate_rounds(atoms, random)
                    seconds[cycle] += rounds_s
                    break
        return Prediction(probabilities, seconds)

    def fit_heating_contribution(self, fit: LossFit, species: int) -> HeatingContribution | None:
        """Compare the predicted heating of `species` (1 or 2) with `fit`. Return None without a physics
        model.
        """
        if (model := self._species[species - 1].heat) is None:
            return None
        species_mask = self._target == species
        heating_loss = fitted_loss = max_fitted_loss = 0.0
        for seed in range(TRIAL_LOADS):
            with suppress(NotEnoughAtoms):
                plan = self._machine.plan_moves(self._sample_load(np.random.default_rng(seed)))
                # Sum lost atoms, not hazards: a hazard is unbounded when nearly all atoms are lost.
                heating_loss += float(np.sum(1 - model.compute_survival(plan)[species_mask]))
                travel = compute_site_travel(plan, self._lab.setup.species, Layout.LOADING)
                best_hazard = _compute_fitted_hazard(plan, travel, fit.per_transfer.value, fit.per_site.value)
                max_hazard = _compute_fitted_hazard(plan, travel, fit.per_transfer.high, fit.per_site.high)
                fitted_loss -= np.expm1(-best_hazard)[species_mask].sum()
                max_fitted_loss -= np.expm1(-max_hazard)[species_mask].sum()
        baseline_loss = 1 - heating_loss / fitted_loss if fitted_loss > heating_loss else 0.0
        weight = max_fitted_loss / heating_loss if heating_loss > max_fitted_loss else 1.0
        return HeatingContribution(baseline_loss, weight)

    def _sample_load(self, random: np.random.Generator) -> Ints:
        """Return a random species per site. Species 1 uses a draw's low end, species 2 its high end."""
        draws = random.random(self._target.shape)
        probabilities = [model.traps * model.loading for model in self._species]
        mirrored_draws = np.where(draws < probabilities[0], draws, probabilities[0] + 1 - draws)
        return assign_species(mirrored_draws, probabilities)

    def _simulate_rounds(self, atoms: Ints, random: np.random.Generator) -> tuple[float, float]:
        """Return the success probability and the mean duration in seconds of the rounds that sort `atoms`.

        Each round's success probability is summed exactly; only the state after a failure is sampled.
        """
        failure_probability = 1.0
        total_s = 0.0
        layout = Layout.LOADING
        for _ in range(self._lab.cycle.rounds):
            # `failure_probability` is the probability that every round so far left a defect, and `atoms`
            # is a sample of that state.
            try:
                plan = self._machine.plan_moves(atoms)
                seconds = self._pause_s + 1e-6 * self._machine.compiler.compute_duration_us(plan)
            except NotEnoughAtoms:
                break
            except PLANNING_ERRORS:
                if failure_probability == 1.0:
                    raise
                break
            total_s += failure_probability * seconds
            final = plan.final_species
            travel = compute_site_travel(plan, self._lab.setup.species, layout)
            layout = Layout.SORTED
            survival = np.exp(
                -sum(
                    model.compute_hazard(plan, travel, seconds) * (final == model.species_id)
                    for model in self._species
                )
            )
            target_sites = np.flatnonzero(plan.target)
            loss_by_site = 1 - np.cumprod(survival.flat[target_sites])
            failure_probability *= loss_by_site[-1]
            # Conditioned on failure: sample the first target site that loses its atom, then the rest.
            first = np.searchsorted(loss_by_site, random.random() * loss_by_site[-1])
            atoms = final * (random.random(survival.shape) < survival)
            atoms.flat[target_sites[:first]] = final.flat[target_sites[:first]]
            atoms.flat[target_sites[first]] = 0
        return 1 - failure_probability, total_s


def _compute_fitted_hazard(plan: Plan, travel: Floats | Ints, per_transfer: float, per_site: float) -> Floats:
    """Return the move hazard per site. A probability that was not fitted (NaN) counts as 0."""
    per_transfer, per_site = np.nan_to_num([per_transfer, per_site]).clip(max=MAX_PROBABILITY)
    return compute_move_risk(per_transfer, per_site, plan.site_transfers, travel)


# Rank other settings by the gain that the fitted losses predict.

# Sites to simulate per option, summed over cycles: 200 cycles at 30x30 with numba.
SIMULATED_SITE_BUDGET = 180_000 if COMPILED else 18_000
MIN_CYCLES = 12
MAX_CYCLES = 400
FASTER_TIME_FACTOR = 0.7
SLOWER_TIME_FACTOR = 2.0
RESERVOIR_GROWTH_FACTOR = 1.2
# A loss this many times the best published one may be caused by moves that are too fast.
EXCESS_LOSS_RATIO = 2.0
FATAL_LOSS = 0.2
HEAT_CAVEAT = "by the heating that the lab's atoms and beams predict; a timing scan checks it"
FASTER_CAVEAT = "if it loses no more atoms, which only a timing scan can tell"
SLOWER_CAVEAT = "at best: if haste causes this loss, which only a timing scan can tell"


@dataclass(frozen=True)
class SettingOption:
    """A change to ``lab.toml``. Its intervals are those of the simulation, for the losses as fitted.

    `intact` is the predicted fraction of cycles that end with an intact array, and `gain` is its increase.
    `gain_per_s` is the increase of `intact_per_s`; `arrays_per_s` counts all arrays that look defect-free.
    `is_best_case` marks an option that assumes smaller losses than were fitted.
    """

    name: str
    changes: dict[str, Any]
    defect_free_rate: Estimate
    gain: Estimate
    caveat: str = ""
    arrays_per_s: Estimate = UNKNOWN
    gain_per_s: Estimate = UNKNOWN
    intact: Estimate = UNKNOWN
    intact_per_s: Estimate = UNKNOWN
    is_best_case: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON-compatible values."""
        return to_json_value(vars(self))


class _SettingChange(NamedTuple):
    name: str
    settings: dict[str, Any]
    caveat: str = ""
    # The losses that the change is assumed to achieve, by dotted key.
    assumptions: dict[str, float] | None = None


def advise(data: Data, fit: LossFit | Sequence[LossFit]) -> list[SettingOption]:
    """Return the run's settings, then each option that its hardware supports, by gain. Best cases come last.

    The predictions are for fresh loads and the lab's default target. With two species, `fit` is a list with
    the fit of each: ``[fit_losses(view) for view in data.species]``.
    """
    fits = [fit] if isinstance(fit, LossFit) else list(fit)
    lab = _build_fitted_lab(data, fits)
    cycle_count = int(np.clip(SIMULATED_SITE_BUDGET // lab.traps.grid().size, MIN_CYCLES, MAX_CYCLES))
    budget = data.summary.budget_ms
    pause_s = 1e-3 * (budget["exposure and readout"].value + budget["core waits for the host"].value)
    baseline_predictor = Predictor(lab, pause_s)
    heat = [
        baseline_predictor.fit_heating_contribution(species_fit, species)
        for species, species_fit in enumerate(fits, 1)
    ]
    current = Predictor(lab, pause_s, heat).predict_cycles(cycle_count)
    # The remaining time of a measured cycle, such as the experiment itself, is the same for all options.
    other_s = float(np.fmax(estimate_mean(data.cycles["duration_s"]).value - current.seconds.mean(), 0))
    # So is the loss during and after the last image.
    trusted = data.final_state.trusted

    def compute_rate_samples(predicted: Prediction) -> Floats:
        return _compute_ratio_samples(predicted.probabilities, predicted.seconds + other_s)

    def build_option(change: _SettingChange, predicted: Prediction) -> SettingOption:
        defect_free_rate = estimate_mean(predicted.probabilities).clip_bounds(0, 1)
        return SettingOption(
            name=change.name,
            changes=change.settings,
            defect_free_rate=defect_free_rate,
            gain=estimate_mean(predicted.probabilities - current.probabilities).scale_by(trusted),
            caveat=change.caveat,
            arrays_per_s=estimate_mean(compute_rate_samples(predicted)).clip_bounds(0),
            gain_per_s=estimate_mean(
                compute_rate_samples(predicted) - compute_rate_samples(current)
            ).scale_by(trusted),
            intact_per_s=estimate_mean(compute_rate_samples(predicted)).clip_bounds(0).scale_by(trusted),
            intact=defect_free_rate.scale_by(trusted),
            is_best_case=change.assumptions is not None,
        )

    options = []
    for change in (
        *_propose_cycle_changes(lab),
        *_propose_timing_changes(lab, fits, heat),
        *_propose_larger_reservoir(lab),
    ):
        with suppress(InputError):  # beyond this lab's band, hardware or limits
            changed = lab.replace(change.settings | (change.assumptions or {}))
            options.append(
                build_option(change, Predictor(changed, pause_s, heat).predict_cycles(cycle_count))
            )
    options.sort(key=lambda option: (option.is_best_case, -option.gain.value))
    return [build_option(_SettingChange("as it ran", {}), current), *options]


def _build_fitted_lab(data: Data, fits: list[LossFit]) -> Lab:
    lab = data.runs[0].lab
    first_cycle = data.cycles.iloc[0]
    assert lab is not None, "a fit needs a log"
    if data.species_name or len(fits) != len(lab.setup.species):
        raise InputError(
            "Advice is for the whole lab. Give the cycles of all its species, and a fit for each."
        )
    if math.isnan(data.summary.loading.value) or math.isnan(data.summary.budget_ms["moves"].value):
        raise InputError("Advice needs cycles that sort a fresh load, and these have none.")
    changes = {key: np.asarray(first_cycle[column]).item() for key, column in PER_CYCLE_KEYS.items()}
    for table, view, fit in zip(("traps", "second_species"), data.species_views, fits, strict=False):
        changes[f"{table}.loading_probability"] = view.summary.loading.value
        changes[fit.table] = fit.to_losses().model_dump()
    return lab.replace(changes)


def _has_static_traps(lab: Lab) -> bool:
    """Return whether any species is transferred between static traps, so that the planner and t1 matter."""
    return not all(species.trap_source.needs_rf for species in lab.setup.species)


def _propose_cycle_changes(lab: Lab) -> Iterator[_SettingChange]:
    # Whether a tweezer fits between two atoms is known only where the lab states its clearance.
    for planner in ("pca", "two-pass", "auto", *(["lanes"] if lab.traps.clearance_um else [])):
        if planner != lab.cycle.planner and _has_static_traps(lab):
            yield _SettingChange(f"the planner {planner}", {"cycle.planner": planner})
    for extra_rounds in (1, 3):
        rounds = lab.cycle.rounds + extra_rounds
        yield _SettingChange(f"{rounds} rounds", {"cycle.rounds": rounds})


def _propose_timing_changes(
    lab: Lab, fits: list[LossFit], heat: list[HeatingContribution | None]
) -> Iterator[_SettingChange]:
    """Yield faster timings where the move loss is small, and slower ones where it is large.

    A chain has no transfers, so only t2 is varied for it.
    """
    timing_names = ("t1", "t2") if _has_static_traps(lab) else ("t2",)
    has_physics = all(heat)
    assumed_losses = {
        f"{fit.table}.{name}": getattr(Losses(), name)
        for fit, contribution in zip(fits, heat, strict=True)
        for name in _find_excess_move_losses(fit, contribution)
    }
    # A sweep that is too fast loses atoms as it starts and stops, independent of distance, like a transfer.
    suspect_timings: tuple[str, ...]
    if any(key.endswith("per_transfer") for key in assumed_losses):
        suspect_timings = timing_names
    elif assumed_losses:
        suspect_timings = ("t2",)
    else:
        suspect_timings = ()
    if suspect_timings:
        yield _build_timing_change(lab, suspect_timings, SLOWER_TIME_FACTOR)._replace(
            caveat=SLOWER_CAVEAT, assumptions=assumed_losses
        )
    for name in timing_names:
        if name not in suspect_timings:
            yield _build_timing_change(lab, (name,), FASTER_TIME_FACTOR)._replace(
                caveat=HEAT_CAVEAT if has_physics else FASTER_CAVEAT
            )
    for names in dict.fromkeys([*zip(timing_names), timing_names]) if has_physics else ():
        yield _build_timing_change(lab, names, SLOWER_TIME_FACTOR)._replace(caveat=HEAT_CAVEAT)


def _find_excess_move_losses(fit: LossFit, heat: HeatingContribution | None) -> list[str]:
    """Return the keys of the move losses that are too large for slow moves, excluding predicted heating."""
    best_published_loss = Losses().per_transfer
    unexplained = 1.0 if heat is None else heat.baseline_loss
    reference_losses = {"per_transfer": best_published_loss, "per_site": best_published_loss / 10}
    excess_keys = [
        name
        for name, reference_loss in reference_losses.items()
        if unexplained * getattr(fit, name).low > EXCESS_LOSS_RATIO * reference_loss
    ]
    # With almost no survivors, the fit cannot separate the two losses.
    return excess_keys or (
        list(reference_losses) if unexplained * fit.per_transfer.value > FATAL_LOSS else []
    )


def _build_timing_change(lab: Lab, names: tuple[str, ...], factor: float) -> _SettingChange:
    times_us = {name: float(f"{factor * getattr(lab, f'{name}_us'):.2g}") for name in names}
    description = " and ".join(f"{name} = {time_us:g} us" for name, time_us in times_us.items())
    settings = {f"timing.{name}_us": time_us for name, time_us in times_us.items()}
    return _SettingChange(f"slower moves, {description}" if factor > 1 else description, settings)


def _propose_larger_reservoir(lab: Lab) -> Iterator[_SettingChange]:
    if len(lab.traps.shape) != 2 or lab.target.sites:
        return  # the positions and indices of additional traps are undefined
    margins = [math.ceil(side * (RESERVOIR_GROWTH_FACTOR - 1) / 2) for side in lab.traps.shape]
    if chain := lab.setup.chain:
        margins[1 - chain.axis] = 0
    rows, columns = (side + 2 * margin for side, margin in zip(lab.traps.shape, margins, strict=True))
    settings: dict[str, Any] = {"traps.rows": rows, "traps.columns": columns}
    if lab.target.corner and not chain:  # a chain that is compacted towards one end stays there
        settings["target.corner"] = np.add(lab.target.corner, margins).tolist()
    site_lists = {
        "traps.dead": lab.traps.dead,
        "target.species": lab.target.species,
        "second_species.traps": lab.second_species.traps,
    }
    for key, sites in site_lists.items():
        if sites and not isinstance(sites, str):  # each site is a [row, column] pair or a flat index
            settings[key] = (np.argwhere(lab.traps.build_site_mask(sites, key)) + margins).tolist()
    if chain:
        name = f"a comb of {(rows, columns)[chain.axis]} tones"
    else:
        name = f"a reservoir of {rows}x{columns} traps"
    yield _SettingChange(name, settings, "if the new traps are as good as the old")


def _compute_ratio_samples(probabilities: Floats, seconds: Floats) -> Floats:
    """Return samples with the mean and the variance of the ratio of the two arrays' means."""
    ratio = probabilities.mean() / seconds.mean()
    return ratio + (probabilities - ratio * seconds) / seconds.mean()
