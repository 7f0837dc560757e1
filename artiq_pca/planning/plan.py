"""A plan: an initial occupancy, a target, and the steps between them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.errors import InvalidPlan, Unplayable
from artiq_pca.lab.geometry import Geometry, Waypoints, create_unit_grid
from artiq_pca.lab.motion import CONSTANT_SPEED
from artiq_pca.planning.cost import Cost, compute_cost
from artiq_pca.planning.footprints import Footprints, find_footprints
from artiq_pca.planning.move_table import (
    ALSO_COLUMN,
    MAX_AODS,
    OPCODE,
    STAGE,
    STAGE_MASK,
    MoveTable,
    get_step_aods,
)
from artiq_pca.planning.plan_format import (
    PlanFields,
    find_traps,
    has_timetable,
    read_plan,
    read_timetable,
    write_plan,
)
from artiq_pca.planning.precedence import build_earliest_timetable, find_dependencies
from artiq_pca.planning.timetable import (
    PAPER_TIMING,
    AodRequirements,
    MoveTiming,
    Timetable,
    build_serial_timetable,
    compute_nominal_us,
    get_motion_power,
)
from artiq_pca.planning.timetable_validation import check_timetable
from artiq_pca.planning.trace import NO_ATOM, PlanTrace, trace_plan
from artiq_pca.planning.validation import ValidationResult, describe_hardware_shortfall, validate_move_table

_BOOL = np.dtype(bool)
_INT16 = np.dtype(np.int16)
_SITE_STATE_DTYPES = (
    np.dtype(np.uint8),
    _BOOL,
)  # the common one first: comparing two different dtypes is slow
_INITIAL, _TARGET, _CLEAR, _TRAPS = range(4)


class Plan:
    """The steps that turn `initial` into `target`. The arrays are copied, and exposed read-only.

    Each array has a value per site. `initial` and `target` are bool, or uint8 species IDs. `tape`
    indexes `stops`, which also hold the geometry; if that is None, the arrays are a unit grid. `timing`
    is the timing for which the AODs were assigned. `to_dict` computes the start times with it.
    """

    def __init__(
        self,
        initial: Mask | Ints,
        target: Mask | Ints,
        clear: Mask,
        traps: Mask,
        tape: MoveTable,
        planner: str = "",
        stops: Waypoints | None = None,
        timing: MoveTiming = PAPER_TIMING,
    ) -> None:
        # The compiled validator does no bounds checks, and relies on these shapes.
        shape = initial.shape
        if stops is None and len(shape) == 2:
            stops = create_unit_grid(shape).grid_waypoints
        if stops is None or not stops.geometry.shape == shape == target.shape == clear.shape == traps.shape:
            raise InvalidPlan(
                "The start and the target of a plan must be 2-D grids of one shape, or match its positions."
            )
        if not (
            _BOOL == clear.dtype == traps.dtype
            and initial.dtype in _SITE_STATE_DTYPES
            and target.dtype in _SITE_STATE_DTYPES
        ):
            raise InvalidPlan("The grids of a plan must be arrays of bool.")
        if tape.dtype != _INT16 or tape.ndim != 2 or tape.shape[1] != 4:
            raise InvalidPlan(f"A tape is an int16 table of 4 columns, not {tape.dtype} {tape.shape}.")
        self._waypoints = stops
        self._site_states = (initial.tobytes(), target.tobytes(), clear.tobytes(), traps.tobytes())
        self._move_table: MoveTable = np.ndarray(tape.shape, _INT16, tape.tobytes())
        self._planner = planner
        self.timing = timing
        self._footprints: Footprints | None = None
        self._dependencies: Any = None
        self._validation: ValidationResult | None = None
        self._trace: PlanTrace | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each array: (rows, columns), or (N,) for a list of positions."""
        return self._waypoints.geometry.shape

    @property
    def geometry(self) -> Geometry:
        """The positions of the traps."""
        return self._waypoints.geometry

    @property
    def waypoints(self) -> Waypoints:
        """The coordinates that the move table indexes."""
        return self._waypoints

    @property
    def initial(self) -> Mask:
        """The sites that hold an atom at the start."""
        return self._get_site_mask(_INITIAL)

    @property
    def target(self) -> Mask:
        """The sites that must end filled."""
        return self._get_site_mask(_TARGET)

    @property
    def initial_species(self) -> Ints:
        """For each site, the species that it holds at the start: 1 or 2, or 0 for none. As uint8."""
        return np.ndarray(self.shape, np.uint8, self._site_states[_INITIAL])

    @property
    def target_species(self) -> Ints:
        """For each site, the species that it must end with, or 0 outside the target."""
        return np.ndarray(self.shape, np.uint8, self._site_states[_TARGET])

    @property
    def final_species(self) -> Ints:
        """For each site, the species that it ends with if no atom is lost, or 0."""
        origin = self.site_origin
        return _make_read_only(self.initial_species.ravel()[origin] * (origin != NO_ATOM))

    @property
    def aods(self) -> int:
        """The number of AODs that the plan requires: the highest 1-based AOD index of any step."""
        has_several_aods = (
            self._move_table[:, STAGE].max(initial=0) > STAGE_MASK
        )  # a fast test for the one-AOD case
        if has_several_aods:
            return int(get_step_aods(self._move_table).max()) + 1
        return 1

    @property
    def clear(self) -> Mask:
        """The sites that must end empty."""
        return self._get_site_mask(_CLEAR)

    @property
    def traps(self) -> Mask:
        """The sites that have a trap."""
        return self._get_site_mask(_TRAPS)

    @property
    def move_table(self) -> MoveTable:
        """The steps, in the layout of `planning.move_table`."""
        return self._move_table

    @property
    def planner(self) -> str:
        """The name of the planner that produced the steps; for `auto`, the selected one."""
        return self._planner

    @property
    def hardware(self) -> str:
        """The lowest hardware class that can play the plan: single, bus, line or grid."""
        return self.validate_steps().hardware

    @property
    def tones(self) -> tuple[int, int]:
        """The maximum counts of simultaneously active row tones and column tones."""
        validation = self.validate_steps()
        return validation.row_tones, validation.column_tones

    @property
    def final(self) -> Mask:
        """The occupancy at the end, if no atom is lost."""
        return _make_read_only(self.site_origin != NO_ATOM)

    @property
    def site_origin(self) -> Ints:
        """For each site, the initial flat index of the atom that ends there, or -1 if it ends empty."""
        return self.get_trace().origins.reshape(self.shape)

    @property
    def site_transfers(self) -> Ints:
        """For each site, the captures and releases of the atom that ends there."""
        return self._get_site_totals("transfers")

    @property
    def site_travel(self) -> Ints | Floats:
        """For each site, how many sites the atom that ends there has travelled: integers, on a grid."""
        travel = self._get_site_totals("travel")
        if self._is_on_grid_lines():
            return _make_read_only(np.rint(travel).astype(np.int32))
        return travel

    @property
    def site_sweeps(self) -> Ints:
        """For each site, how many sweeps have moved the atom that ends there."""
        return self._get_site_totals("sweeps")

    @property
    def site_aods(self) -> Ints:
        """For each site, the AODs that have carried the atom that ends there: bit k is for AOD k, from 0."""
        return self._get_site_totals("aods")

    def validate_steps(self) -> ValidationResult:
        """Validate the steps and cache the result. Raise `InvalidPlan` at the first violation."""
        if self._validation is None:
            self._validation = validate_move_table(self._waypoints, self._site_states, self._move_table)
        return self._validation

    def get_trace(self) -> PlanTrace:
        """Validate the plan, and return its cached replay."""
        if self._trace is None:
            self.validate_steps()
            self._trace = trace_plan(
                self._waypoints, self._site_states[_INITIAL], self._site_states[_TRAPS], self._move_table
            )
        return self._trace

    def check_hardware(
        self, hardware: str, row_tones: int, column_tones: int, aod: int | None = None
    ) -> None:
        """Validate the plan, and raise `Unplayable` if it exceeds `hardware` or the tone counts.

        If `aod`, a 0-based index, is given, the limits apply only to the move groups of that AOD.
        """
        validation = self.validate_steps()
        limits = (hardware, row_tones, column_tones)
        shortfall = describe_hardware_shortfall(
            validation.hardware, (validation.row_tones, validation.column_tones), "the AOD", *limits
        )
        if shortfall and aod is not None:
            requirements = self.get_requirements(aod)
            shortfall = describe_hardware_shortfall(
                requirements.hardware, requirements.tones, f"AOD {aod + 1}", *limits
            )
        if shortfall:
            raise Unplayable(shortfall)

    def get_requirements(self, aod: int) -> AodRequirements:
        """Return the hardware class, tone counts and tone gaps required of the 0-based `aod`."""
        return self.get_footprints().get_requirements(aod)

    def has_tone_separation(self, gaps_um: tuple[float, float]) -> bool:
        """Return whether row tones, and column tones, always stay at least `gaps_um` apart."""
        self.validate_steps()
        try:
            validate_move_table(self._waypoints, self._site_states, self._move_table, gaps_um)
        except InvalidPlan:
            return False
        return True

    def cost(self, t1_us: float = 35.0, t2_us: float = 30.0, motion: str = CONSTANT_SPEED) -> Cost:
        """Return C, R, D, M and T, in total and by stage. `t1_us` is one ramp, `t2_us` one site of travel.

        With `motion` = "constant-acceleration", a sweep of d sites takes t2 sqrt(d) in place of t2 d.
        With several AODs, the total's `time_us` is when the last of them ends.
        """
        cost = compute_cost(
            self.get_trace(), t1_us, t2_us, get_motion_power(motion), self._is_on_grid_lines()
        )
        if self.aods > 1:
            return cost.replace_time(self.timetable(t1_us, t2_us, motion).time_us)
        return cost

    def compute_step_us(
        self, t1_us: float = 35.0, t2_us: float = 30.0, motion: str = CONSTANT_SPEED
    ) -> Floats:
        """Return the duration of each step in microseconds. The arguments are as in `cost`."""
        return compute_nominal_us(self.get_trace(), MoveTiming(t1_us, t2_us, motion))

    def timetable(self, t1_us: float = 35.0, t2_us: float = 30.0, motion: str = CONSTANT_SPEED) -> Timetable:
        """Return the start and end time of each step. The arguments are as in `cost`."""
        step_us = self.compute_step_us(t1_us, t2_us, motion)
        if self.aods > 1:
            return self.build_timetable(step_us)
        return build_serial_timetable(step_us)

    def build_timetable(
        self, step_us: Floats, release_delays_us: Floats | None = None, at_once: int = MAX_AODS
    ) -> Timetable:
        """Return the earliest timetable in which each step occupies its AOD for `step_us`.

        A step's tweezers stay active for a further `release_delays_us`. At most `at_once` move groups run
        concurrently.
        """
        return build_earliest_timetable(
            self.get_footprints(), self.get_dependencies(), step_us, release_delays_us, at_once
        )

    def check_timetable(self, times: Timetable) -> None:
        """Validate the plan, and raise `InvalidPlan` if `times` cause a collision or reorder steps."""
        check_timetable(self.get_footprints(), times)

    def get_footprints(self) -> Footprints:
        """Return the cached tweezer paths of each step."""
        if self._footprints is None:
            self._footprints = find_footprints(self.get_trace(), self._waypoints)
        return self._footprints

    def get_dependencies(self) -> Any:
        """Return the cached step dependencies from `precedence.find_dependencies`."""
        if self._dependencies is None:
            self._dependencies = find_dependencies(self.get_footprints())
        return self._dependencies

    def replace_move_table(self, move_table: MoveTable, timing: MoveTiming | None = None) -> "Plan":
        """Return an unvalidated plan with the same problem and waypoints, and the steps `move_table`."""
        return Plan(
            *self._get_site_arrays(), move_table, self._planner, self._waypoints, timing or self.timing
        )

    def replace_geometry(self, geometry: Geometry) -> "Plan":
        """Return an unvalidated plan with the same steps in `geometry`, which has the same shape.

        A plan on a full grid is mapped site by site. Any other retains its coordinates in micrometres.
        """
        if geometry is self.geometry:
            return self
        if self._waypoints.are_grid_lines and geometry.grid and geometry.grid.is_identity:
            waypoints = geometry.grid_waypoints
        elif self.geometry.is_full_grid:
            waypoints = geometry.build_waypoints(
                *(geometry.to_um(axis, self._waypoints.sites[axis]) for axis in (0, 1))
            )
        else:
            waypoints = geometry.build_waypoints(*self._waypoints.um)
        return Plan(*self._get_site_arrays(), self._move_table, self._planner, waypoints, self.timing)

    def map_to_geometry(self, geometry: Geometry) -> "Plan":
        """Return a plan that was read in micrometres, with each trap matched to one in `geometry`."""
        sites = find_traps(self.geometry, geometry)
        arrays: list[Any] = [np.zeros(geometry.shape, array.dtype) for array in self._get_site_arrays()]
        for mapped_array, array in zip(arrays, self._get_site_arrays(), strict=True):
            mapped_array.flat[sites] = array
        initial, target, clear, traps = arrays
        waypoints = geometry.build_waypoints(*self._waypoints.um)
        return Plan(initial, target, clear, traps, self._move_table, self._planner, waypoints, self.timing)

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON plan format: in rows and columns if possible, and otherwise in micrometres."""
        timetable = self.timetable(*self.timing) if self.aods > 1 else None
        return write_plan(self._get_fields(), self.get_trace(), self._is_on_grid_lines(), timetable)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Plan":
        """Parse `document` in the plan format, and return the validated plan."""
        plan = cls(*read_plan(document))
        plan.validate_steps()
        steps = document["steps"]
        if has_timetable(steps):
            plan.check_timetable(read_timetable(steps, plan.compute_step_us(*plan.timing), plan.waypoints))
        return plan

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self._get_comparison_key() == other._get_comparison_key()

    def __hash__(self) -> int:
        return hash(self._get_comparison_key())

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, tuple(self._get_fields())

    def __repr__(self) -> str:
        return f"<Plan by {self._planner!r} for {self.geometry.format_size()} sites>"

    def _is_on_grid_lines(self) -> bool:
        """Return whether every sweep follows the lines of a full grid."""
        return self._waypoints.are_grid_lines and not (self._move_table[:, OPCODE] == ALSO_COLUMN).any()

    def _get_comparison_key(self) -> tuple[Any, ...]:
        if self._waypoints.are_grid_lines:
            return self.shape, self._site_states, self._planner, self._move_table.tobytes()
        # Move tables over different waypoints can describe the same steps.
        return (repr(self.to_dict()),)

    def _get_fields(self) -> PlanFields:
        return PlanFields(
            *self._get_site_arrays(), self._move_table, self._planner, self._waypoints, self.timing
        )

    def _get_site_arrays(self) -> tuple[Ints, Ints, Mask, Mask]:
        return self.initial_species, self.target_species, self.clear, self.traps

    def _get_site_mask(self, index: int) -> Mask:
        return _make_read_only(np.ndarray(self.shape, np.uint8, self._site_states[index]) != 0)

    def _get_site_totals(self, name: str) -> Any:
        """Return, for each site, the field `name` of the atom that ends there, or 0."""
        trace = self.get_trace()
        return _make_read_only(trace.atoms[name].take(trace.origins).reshape(self.shape))


def _make_read_only(array: Any) -> Any:
    array.setflags(write=False)
    return array
