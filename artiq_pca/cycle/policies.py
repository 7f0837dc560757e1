"""Policies, one per trap source, that choose the step after a valid image: a move, a reload or the end."""

from typing import NamedTuple

from artiq_pca.cycle.records import Loading, Occupancy, Outcome
from artiq_pca.cycle.target_requirements import TargetRequirements
from artiq_pca.lab import Lab
from artiq_pca.lab.setup import Setup
from artiq_pca.lab.trap_sources import Layout


class MoveStep(NamedTuple):
    """Plan and play the moves that fill `target`, which has the species of each site."""

    target: Occupancy


class ReloadStep(NamedTuple):
    """Load the traps that `loading` specifies."""

    loading: Loading


class EndStep(NamedTuple):
    """End the cycle."""

    outcome: Outcome
    reason: str


class StaticTrapPolicy:
    """The policy of one cycle in traps that need no RF: atoms move only to remove a defect.

    `refill` and `reload` are as for `CycleMachine.begin_cycle`. `load_index` and `loading` describe the
    current load, and the caller increments `move_count` for each round of moves that it plays.
    """

    def __init__(self, lab: Lab, requirements: TargetRequirements, *, refill: bool, reload: bool) -> None:
        self._limits = lab.cycle
        self._requirements = requirements
        self._is_refill = refill
        self._uses_zone = reload and lab.loading_zone.is_enabled
        self.loading = Loading.KEPT if refill else Loading.FRESH
        self.load_index = 0
        self.move_count = 0

    def choose_step(
        self, occupancy: Occupancy, layout: Layout, vacancies: int, strays: int
    ) -> MoveStep | ReloadStep | EndStep:
        """Return the step after an image in `layout` with this `occupancy` and these defect counts."""
        if not vacancies and not strays:
            return EndStep(Outcome.DEFECT_FREE, "")
        requirements = self._requirements
        fillable = requirements.count_fillable(occupancy)
        is_short = fillable < requirements.sites
        has_rounds_left = self.move_count < self._limits.rounds
        if is_short and (self._is_refill or self._uses_zone):
            # These atoms are retained, so move every reservoir atom before loading more.
            has_reservoir_atoms = fillable > requirements.sites - vacancies
            if has_rounds_left and has_reservoir_atoms:
                return MoveStep(requirements.select_fillable_sites(occupancy))
            return self.handle_shortage(occupancy)
        if not has_rounds_left:
            defects = f"Vacancies: {vacancies}, stray atoms: {strays}"
            return EndStep(Outcome.DEFECTS_LEFT, f"{defects}, after the last round ({self.move_count}).")
        if is_short:
            return self.handle_shortage(occupancy)
        return MoveStep(requirements.target_species)

    def handle_shortage(self, occupancy: Occupancy) -> ReloadStep | EndStep:
        """Return the step for an `occupancy` with too few atoms to fill the target."""
        if self._uses_zone:
            return self._request_reload(Loading.ZONE, occupancy)
        if self._is_refill:
            return EndStep(
                Outcome.NO_SPARES,
                f"The spares have run out: {self._requirements.describe_shortage(occupancy)}.",
            )
        if self.move_count:
            shortage = self._requirements.describe_shortage(occupancy)
            return EndStep(Outcome.DEFECTS_LEFT, f"No spare atoms to repair with: {shortage}.")
        return self._request_reload(Loading.FRESH, occupancy)

    def _request_reload(self, loading: Loading, occupancy: Occupancy) -> ReloadStep | EndStep:
        if self.load_index == self._limits.reloads:
            shortage = self._requirements.describe_shortage(occupancy)
            return EndStep(Outcome.TOO_FEW_ATOMS, f"{shortage}, after {self.load_index} reloads.")
        self.load_index += 1
        self.move_count = 0
        self.loading = loading
        return ReloadStep(loading)


class ChainPolicy(StaticTrapPolicy):
    """The policy of one cycle in traps that are RF tones.

    Only a move switches the empty tones off, so every accepted load is followed by one, whatever its
    occupancy.
    """

    _is_load_short = False

    def choose_step(
        self, occupancy: Occupancy, layout: Layout, vacancies: int, strays: int
    ) -> MoveStep | ReloadStep | EndStep:
        """Return the mandatory first move in the loading layout, and otherwise as for static traps."""
        requirements = self._requirements
        if layout == Layout.LOADING:
            is_short = requirements.count_fillable(occupancy) < requirements.sites
            if is_short and self.load_index < self._limits.reloads:
                return self.handle_shortage(occupancy)
            self._is_load_short = is_short
            return MoveStep(requirements.select_fillable_sites(occupancy))
        if self._is_load_short and requirements.count_fillable(occupancy) < requirements.sites:
            return self.handle_shortage(occupancy)
        return super().choose_step(occupancy, layout, vacancies, strays)

    def handle_shortage(self, occupancy: Occupancy) -> ReloadStep | EndStep:
        """Handle a shortage as for static traps, but reload if it preceded the first move."""
        if self._is_load_short:
            return self._request_reload(Loading.FRESH, occupancy)
        return super().handle_shortage(occupancy)


def choose_policy(setup: Setup) -> type[StaticTrapPolicy]:
    """Return the policy class for the species of `setup`. One species in a chain forces the first move."""
    if setup.needs_rf:
        return ChainPolicy
    return StaticTrapPolicy
