"""Fit the loss budget, the atom loss per cause, to logged plans and images."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from artiq_pca.array_types import Floats
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.lab.tables import Losses
from artiq_pca.lab.toml_writer import SIMULATED_SUFFIX
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.species_ids import FIRST, SECOND
from artiq_pca.statistics import UNKNOWN, Estimate, compute_poisson_bounds, estimate_proportion, to_json_value
from artiq_pca_analysis.atom_histories import CAUSES, AtomHistories, PlanSample
from artiq_pca_analysis.data import Data
from artiq_pca_analysis.hazards import MIN_HAZARD, HazardModel
from artiq_pca_analysis.heating import describe_double_counting
from artiq_pca_analysis.opening import cache_open_logs
from artiq_pca_analysis.science import DecayCounts, NothingMeasured, count_decay, fit_decay
from artiq_pca_analysis.site_statistics import FALSE_ALARM_RATE, find_lossy_traps

CAUSE_NAMES = {"transfer": "transfers", "site": "travel", "second": "time", "image": "imaging"}
LOSS_KEYS = {"transfers": "per_transfer", "travel": "per_site", "time": "lifetime_s", "imaging": "per_image"}
CONFOUNDED_CORRELATION = -0.9
MIN_ATOMS_MAPPED = 50
MIN_MISREADS = 10
MISREAD_FRACTION = 0.2
# Misreads below `MIN_MISREADS` count for the small loss of static atoms, and after a drift warning.
MIN_SUSPECT_MISREADS = 3
# Drift misreads the same sites in every image, so few of the missed atoms appear again.
DRIFT_MISREAD_FRACTION = 0.02
# A decay in the science images may exceed the assembly's 95 % bound by this factor in variance: 3.4 sigma.
DECAY_TOLERANCE = 3.0
MOVE_CAUSES = ("transfers", "travel")
MAX_LIFETIME_S = 1e6
MAX_PROBABILITY = 0.9999
# The table of ``lab.toml`` that holds the losses, by species id.
LOSS_TABLES = {FIRST: "losses", SECOND: "second_species.losses"}
# An AOD is reported if it loses this many times the atoms that the others would on its moves.
LOSSY_AOD_RATIO = 2.0


class NothingToFit(InputError):
    """No logged plan was followed by an image."""


@dataclass(frozen=True, eq=False)
class LossFit:
    """The loss probabilities per transfer, per site of travel and per image, and the loss rate per second.

    These are the maximum-likelihood values, also for the `undetermined` keys, whose values no output shows. A
    cause with no exposure, such as transfers in a chain, is NaN, and is omitted from `atoms_per_cycle` and
    from the [losses] table.
    """

    per_transfer: Estimate
    per_site: Estimate
    per_second: Estimate
    per_image: Estimate
    # The atoms lost per cycle, by cause.
    atoms_per_cycle: dict[str, Estimate]
    # Pairs of causes that these data cannot separate.
    confounded: list[tuple[str, str]]
    # Traps that lose far more than the fit explains, as array indices. They are excluded from the fit.
    lossy_sites: list[tuple[int, ...]]
    # For each site, the fraction of its atoms that were lost; NaN below `MIN_ATOMS_MAPPED` atoms.
    loss_map: Floats
    # Empty sites that then read full, and untouched atoms that then read empty: bounds on detection errors.
    appeared: Estimate
    vanished: Estimate
    # So many atoms appear on empty sites that a significant fraction of the losses must be misreads too.
    misreads_matter: bool
    atoms_lost: int
    plans: int
    plans_logged: int
    # The moves' losses include a part that the virtual lab or `auto` adds to [losses].
    includes_heat: bool = False
    # The table of ``lab.toml`` that holds this species' losses.
    table: str = "losses"
    # With several AODs, by AOD id from 1: the lost fraction of the atoms that each carried, and the AOD
    # that loses far more than the others, if any.
    lost_by_aod: dict[int, Estimate] = field(default_factory=dict)
    lossy_aod: int | None = None
    # The causes whose fitted loss is inflated by misreads.
    misread_causes: list[str] = field(default_factory=list)
    # Why a key of [losses] must not go into ``lab.toml``, even if it is determined.
    withheld: dict[str, str] = field(default_factory=dict)
    # `per_second` is the decay rate in the science images.
    has_science_lifetime: bool = False
    is_simulated: bool = False

    @property
    def lifetime_s(self) -> Estimate:
        """The vacuum lifetime. It is infinite where the loss rate is 0."""
        return self.per_second.to_reciprocal()

    @property
    def undetermined(self) -> list[str]:
        """The keys of [losses] for which the data give only bounds."""
        return [LOSS_KEYS[cause] for cause in self.atoms_per_cycle if not self._is_determined(cause)]

    def mask_undetermined(self) -> "LossFit":
        """Return the fit as it is reported: with NaN as the value of each `undetermined` loss."""

        def mask_estimate(cause: str, estimate: Estimate) -> Estimate:
            if cause not in self.atoms_per_cycle or self._is_determined(cause):
                return estimate
            return Estimate(math.nan, 0.0 if cause in self.misread_causes else estimate.low, estimate.high)

        return replace(
            self,
            per_transfer=mask_estimate("transfers", self.per_transfer),
            per_site=mask_estimate("travel", self.per_site),
            per_second=mask_estimate("time", self.per_second),
            per_image=mask_estimate("imaging", self.per_image),
            atoms_per_cycle={
                cause: mask_estimate(cause, atoms) for cause, atoms in self.atoms_per_cycle.items()
            },
        )

    def _is_determined(self, cause: str) -> bool:
        return cause not in self.misread_causes and getattr(self, LOSS_KEYS[cause]).is_determined

    def to_losses(self) -> Losses:
        """Return the fit as a lab's [losses] table, which `artiq_pca.plan` also accepts."""
        probabilities = {
            key: min(getattr(self, key).value, MAX_PROBABILITY)
            for key in ("per_transfer", "per_site", "per_image")
            if not math.isnan(getattr(self, key).value)
        }
        return Losses(**probabilities, lifetime_s=min(max(self.lifetime_s.value, 1e-3), MAX_LIFETIME_S))

    def to_toml(self) -> str:
        """Return the [losses] table as text for ``artiq-pca accept`` to write to ``lab.toml``.

        An `undetermined` or `withheld` key is commented out, so that the lab keeps its current value.
        """
        lines = [
            f"# Fitted to {self.atoms_lost} lost atoms in {self.plans} plans; 95 % intervals on the right."
        ]
        if self.is_simulated:
            lines.append(f"# The atoms were simulated{SIMULATED_SUFFIX}")
        lines += [f"# These data cannot separate the losses to {a} and to {b}." for a, b in self.confounded]
        if self.misread_causes:
            causes = ", ".join(self.misread_causes)
            lines.append(f"# Atoms that were misread inflate the loss to {causes}. Improve the detection.")
        lines.append(f"[{self.table}]")
        reported = self.mask_undetermined()
        for key, value in self.to_losses().model_dump(exclude_unset=True).items():
            estimate = getattr(reported, key)
            if key in self.undetermined:
                lines.append(f"# {key}: {estimate.text()}")
            elif key in self.withheld:
                lines.append(f"# {key}: {estimate.text()}, but {self.withheld[key]}.")
            else:
                lines.append(f"{key} = {value:.4g}  # {estimate.low:.3g} to {estimate.high:.3g}")
        return "\n".join(lines) + "\n"

    def to_dict(self) -> dict[str, Any]:
        """Return all fields but `loss_map` as JSON-compatible values. An `undetermined` value is None."""
        reported = self.mask_undetermined()
        fields = {name: value for name, value in vars(reported).items() if name != "loss_map"}
        return to_json_value(fields | {"lifetime_s": reported.lifetime_s, "undetermined": self.undetermined})


@cache_open_logs()
def fit_losses(data: Data, *, most_plans: int | None = None, post_select: bool = False) -> LossFit:
    """Fit the four losses of one species. A long run is sampled evenly, up to about `most_plans` plans.

    The lifetime is that of `fit_lifetime`, with `post_select`, if the assembly images are consistent with it.
    """
    data.require_one_group()
    data.require_one_species()
    sample = None if data.runs[0].lab is None else PlanSample(data.parts, most_plans)
    if sample is None or not sample.plans:
        raise NothingToFit(
            "A loss budget needs logged moves with an image after them, and these data have none."
        )
    histories = sample.build_histories()
    shape = data.runs[0].traps.shape
    lost = np.bincount(histories.lost_sites, minlength=len(histories.exposure))
    expected = histories.exposure[:, CAUSES.index("image")]
    model = _fit_hazard_model(histories)
    lossy = find_lossy_traps(lost, histories.exposure @ model.hazards)
    has_drift = bool(data.cycles["drift_warning"].any())
    lost_by_aod, lossy_aod = _compare_aod_losses(histories, model.hazards)
    if lossy.any():
        filtered_histories = sample.build_histories(lossy)
        if _has_significant_misreads(filtered_histories, has_drift):
            lossy[:] = False  # the apparent losses of a rarely occupied site are then mostly misreads
        else:
            histories = filtered_histories
            model = _fit_hazard_model(filtered_histories)
    misreads_matter = _has_significant_misreads(histories, has_drift)
    decay_rate = None
    if not misreads_matter and (joint_fit := _fit_with_decay(data, post_select, histories, model)):
        model, decay_rate = joint_fit
    hazards = {
        cause: model.estimate_hazard(index) if model.exposed[index] else UNKNOWN
        for index, cause in enumerate(CAUSES)
    }
    hazards["second"] = decay_rate or hazards["second"]
    per_cycle_factor = sample.plans_logged / sample.plans / len(data)
    atoms = {
        CAUSE_NAMES[cause]: lost_atoms.scale_by(per_cycle_factor)
        for cause, lost_atoms in zip(
            CAUSES, _attribute_lost_atoms(histories, list(hazards.values())), strict=True
        )
    }
    loss_map = lost / np.where(expected >= MIN_ATOMS_MAPPED, expected, np.nan)
    atoms_per_cycle = {name: estimate for name, estimate in atoms.items() if not math.isnan(estimate.value)}
    atoms_by_cause = {cause: estimate.value / per_cycle_factor for cause, estimate in atoms_per_cycle.items()}
    move_error = describe_double_counting(
        data, sample, sum(atoms_by_cause.get(cause, 0) for cause in MOVE_CAUSES)
    )
    includes_heat = move_error is not None
    if lossy_aod:
        move_error = f"AOD {lossy_aod} loses far more atoms than the others; align it, and fit again"
    withheld = {
        LOSS_KEYS[cause]: move_error for cause in MOVE_CAUSES if move_error and cause in atoms_per_cycle
    }
    if misreads_matter:
        misread_causes = list(atoms_by_cause)
    else:
        misread_causes = _find_misread_causes(histories, atoms_by_cause, decay_rate is not None)
    determined = [CAUSE_NAMES[cause] for cause, hazard in hazards.items() if hazard.is_determined]
    return LossFit(
        per_transfer=_to_probability(hazards["transfer"]),
        per_site=_to_probability(hazards["site"]),
        per_second=hazards["second"],
        per_image=_to_probability(hazards["image"]),
        atoms_per_cycle=atoms_per_cycle,
        confounded=list(_find_confounded_causes(atoms, model.compute_correlation_matrix(), determined)),
        lossy_sites=[tuple(site) for site in np.argwhere(lossy.reshape(shape)).tolist()],
        loss_map=loss_map.reshape(shape),
        appeared=estimate_proportion(histories.appeared, histories.expected_empty),
        vanished=estimate_proportion(histories.vanished, histories.untouched),
        misreads_matter=misreads_matter,
        atoms_lost=len(histories.lost_sites),
        plans=sample.plans,
        plans_logged=sample.plans_logged,
        includes_heat=includes_heat,
        table=LOSS_TABLES[data.runs[0].species_id],
        lost_by_aod=lost_by_aod,
        lossy_aod=lossy_aod,
        misread_causes=misread_causes,
        withheld=withheld,
        has_science_lifetime=decay_rate is not None,
        is_simulated=any(run.is_simulated for run in data.runs),
    )


def withhold_inherited_keys(first: LossFit, second: LossFit, lab: Lab) -> LossFit:
    """Return `first` with each key withheld that species 2 would inherit although its own fit excludes it."""
    withheld = dict(first.withheld)
    stated_keys = lab.second_species.losses.model_dump(exclude_none=True)
    for key in {*second.undetermined, *second.withheld} - stated_keys.keys():
        _, low, high = getattr(second, key)
        if not low <= getattr(first, key).value <= high:
            withheld.setdefault(key, f"species 2 would inherit it; set {second.table}.{key}, and run again")
    return replace(first, withheld=withheld)


def _fit_hazard_model(histories: AtomHistories) -> HazardModel:
    return HazardModel(histories.exposure.sum(axis=0), histories.lost_exposure)


def _fit_with_decay(
    data: Data, post_select: bool, histories: AtomHistories, assembly_model: HazardModel
) -> tuple[HazardModel, Estimate] | None:
    """Return the joint fit to the assembly and science images, and the decay rate of the latter in 1/s.

    None if that rate is not determined, or if the assembly images exclude it: the experiment's own pulses
    can remove atoms too.
    """
    try:
        counts = count_decay(data, None, post_select)
    except NothingMeasured:
        return None
    decay = fit_decay(counts, "s")
    rate = decay.lifetime.to_reciprocal()
    allowed = assembly_model.estimate_hazard(CAUSES.index("second"), DECAY_TOLERANCE)
    if not decay.is_determined or rate.low > allowed.high or rate.high < allowed.low:
        return None
    return _build_joint_model(histories, counts, 1 / decay.scatter), rate


def _build_joint_model(histories: AtomHistories, counts: DecayCounts, science_weight: float) -> HazardModel:
    """Fit the hazards of `CAUSES`, then the loss per science image, which need not equal `per_image`."""
    science_exposure = np.zeros((len(counts.times), len(CAUSES) + 1))
    science_exposure[:, CAUSES.index("second")] = counts.times
    science_exposure[:, -1] = 1
    total_exposure = np.append(histories.exposure.sum(axis=0), 0)
    total_exposure += science_weight * counts.atoms @ science_exposure
    assembly_exposure = np.pad(histories.lost_exposure, ((0, 0), (0, 1)))
    has_loss = counts.lost > 0
    lost_exposure = np.concatenate([assembly_exposure, science_exposure[has_loss]])
    lost_counts = np.append(np.ones(len(assembly_exposure)), science_weight * counts.lost[has_loss])
    return HazardModel(total_exposure, lost_exposure, lost_counts)


def _compare_aod_losses(histories: AtomHistories, hazards: Floats) -> tuple[dict[int, Estimate], int | None]:
    """Return `LossFit.lost_by_aod` and `LossFit.lossy_aod`. An atom counts for each AOD that carried it."""
    masks = np.arange(len(histories.aod_lost))
    lost = histories.aod_lost
    atoms = histories.aod_exposure[:, CAUSES.index("image")]
    expected = histories.aod_exposure @ hazards
    lost_fractions = {}
    p_values = {}
    for aod in range(MAX_AODS):
        has_aod = masks >> aod & 1 == 1
        if atoms[has_aod].sum():
            lost_fractions[aod + 1] = estimate_proportion(lost[has_aod].sum(), atoms[has_aod].sum())
        has_only_other_aods = ~has_aod & (masks > 0)
        if lost[has_aod].sum() and expected[has_only_other_aods].sum():
            # The p-value of this AOD's loss count, if it loses exactly LOSSY_AOD_RATIO times as much.
            expected_fraction = 1 / (
                1 + expected[has_only_other_aods].sum() / (LOSSY_AOD_RATIO * expected[has_aod].sum())
            )
            p_values[aod + 1] = special.bdtrc(
                lost[has_aod].sum() - 1, lost[masks > 0].sum(), expected_fraction
            )
    worst = min(p_values, key=lambda aod: (p_values[aod], -lost_fractions[aod].value), default=None)
    return lost_fractions, worst if worst and p_values[worst] < FALSE_ALARM_RATE else None


def _has_significant_misreads(histories: AtomHistories, has_drift: bool) -> bool:
    """Return whether misreads inflate every loss: a move onto a site misread as empty loses two atoms."""
    lost_count = len(histories.lost_sites)
    if has_drift and histories.appeared >= max(MIN_SUSPECT_MISREADS, DRIFT_MISREAD_FRACTION * lost_count):
        return True
    tracked_count = float(histories.exposure[:, CAUSES.index("image")].sum())
    static_loss = tracked_count * histories.vanished / max(histories.untouched, 1)
    # Misreads that explain the loss of static atoms cause about as many collisions.
    if static_loss >= MISREAD_FRACTION * lost_count:
        suspect_count = min(static_loss, lost_count)
    else:
        suspect_count = lost_count
    return bool(histories.appeared >= max(MIN_MISREADS, MISREAD_FRACTION * suspect_count))


def _find_misread_causes(
    histories: AtomHistories, atoms_by_cause: dict[str, float], has_science_lifetime: bool
) -> list[str]:
    """Return the causes whose fitted loss is inflated by misreads.

    Misreads make about as many atoms vanish as appear, and first inflate the losses of static atoms.
    """
    causes = ["imaging"] if has_science_lifetime else ["time", "imaging"]
    return [
        cause
        for cause in causes
        if histories.appeared
        >= max(MIN_SUSPECT_MISREADS, MISREAD_FRACTION * atoms_by_cause.get(cause, math.inf))
    ]


def _attribute_lost_atoms(histories: AtomHistories, hazards: list[Estimate]) -> Iterator[Estimate]:
    """Yield the number of atoms lost to each cause, splitting each lost atom among its causes.

    Hazard times exposure would count an atom more than once.
    """
    hazard_terms = histories.lost_exposure * np.nan_to_num([hazard.value for hazard in hazards])
    attributed_counts = (hazard_terms / np.maximum(hazard_terms.sum(axis=1, keepdims=True), MIN_HAZARD)).sum(
        axis=0
    )
    max_count = compute_poisson_bounds(len(hazard_terms))[1]  # no cause can exceed the total
    for hazard, attributed_count, exposure in zip(
        hazards, attributed_counts, histories.exposure.sum(axis=0), strict=True
    ):
        estimate = hazard.scale_by(float(attributed_count / hazard.value if attributed_count else exposure))
        yield estimate._replace(high=float(np.minimum(estimate.high, max_count)))


def _find_confounded_causes(
    atoms: dict[str, Estimate], correlations: Floats, determined: list[str]
) -> Iterator[tuple[str, str]]:
    """Yield the pairs of causes that are so strongly anticorrelated that neither is `determined`."""
    for (first_index, (first, first_atoms)), (second_index, (second, second_atoms)) in combinations(
        enumerate(atoms.items()), 2
    ):
        overlap = first_atoms.low < second_atoms.high and second_atoms.low < first_atoms.high
        if (
            correlations[first_index, second_index] < CONFOUNDED_CORRELATION
            and overlap
            and first not in determined
            and second not in determined
        ):
            yield first, second


def _to_probability(hazard: Estimate) -> Estimate:
    return Estimate(*(-math.expm1(-value) for value in hazard))
