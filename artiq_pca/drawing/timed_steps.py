"""A plan's steps, with their start and end times and the positions of their atoms."""

from collections.abc import Iterator
from dataclasses import dataclass

from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Ints
from artiq_pca.lab.geometry import Waypoints
from artiq_pca.planning.move_table import CAPTURE, DROP, RELEASE, STAGES
from artiq_pca.planning.move_table_queries import NO_TRAP
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.trace import PlanTrace, get_waypoint_positions_um


@dataclass(frozen=True)
class TimedStep:
    """One capture, sweep or release (`op`) of the AOD with index `aod`. Positions are [y, x] in micrometres.

    `held_from`, `held_to` and `species` have an entry for each atom in the AOD's tweezers during the step.
    `sites` are the flat sites that a capture empties or a release fills, and `site_species` their atoms'
    species. `released` also has the positions of the atoms that a release discards.
    """

    op: str
    stage: str
    aod: int
    start_us: float
    end_us: float
    held_from: Floats
    held_to: Floats
    species: Ints
    sites: Ints
    site_species: Ints
    released: Floats

    def interpolate_positions(self, time_us: float) -> Floats:
        """Return the positions of the held atoms at `time_us` of the plan, assuming constant speed."""
        fraction = (time_us - self.start_us) / (self.end_us - self.start_us)
        return self.held_from + fraction * (self.held_to - self.held_from)


def iter_timed_steps(
    plan: Plan, t1_us: float, t2_us: float, motion: str, layouts_um: tuple[Floats, Floats] | None = None
) -> Iterator[TimedStep]:
    """Yield the steps in move table order, timed by `Plan.timetable`. Steps of different AODs may overlap.

    For a chain, `layouts_um` holds the site positions before and after the plan, each as (*sites, 2).
    """
    times = plan.timetable(t1_us, t2_us, motion)
    trace = plan.get_trace()
    starts_um, ends_um = get_atom_paths_um(trace, plan.waypoints, layouts_um)
    atom_species = plan.initial_species.ravel()
    for step, start_us, end_us in zip(trace.steps, times.start_us, times.end_us, strict=True):
        held = slice(step["first_path"], step["end_path"])
        paths = trace.paths[held]
        has_trap = paths["trap"] != NO_TRAP
        is_released = (paths["transfer_row"] >= 0) & (step["kind"] == RELEASE)
        species = atom_species[paths["atom"]]
        yield TimedStep(
            op=("capture", "release", "sweep", "sweep")[step["kind"]],
            stage=STAGES[step["stage"]],
            aod=int(step["aod"]),
            start_us=float(start_us),
            end_us=float(end_us),
            held_from=starts_um[held],
            held_to=ends_um[held],
            species=species,
            sites=paths["trap"][has_trap],
            site_species=species[has_trap],
            released=ends_um[held][is_released],
        )


def get_atom_paths_um(
    trace: PlanTrace, waypoints: Waypoints, layouts_um: tuple[Floats, Floats] | None = None
) -> tuple[Floats, Floats]:
    """Return the start and the end of each record of `trace.paths`, as [y, x] in micrometres.

    A chain's plan names its sites by their positions in the comb. `layouts_um` gives their true positions
    before the plan and after it.
    """
    starts_um = get_waypoint_positions_um(waypoints, trace.paths["start"])
    ends_um = get_waypoint_positions_um(waypoints, trace.paths["end"])
    if layouts_um is None:
        return starts_um, ends_um
    before_um, after_um = (layout_um.reshape(-1, 2) for layout_um in layouts_um)
    end_sites = KDTree(waypoints.geometry.points_um).query(ends_um)[1]
    current_um = before_um.copy()
    for step in trace.steps:
        held = slice(step["first_path"], step["end_path"])
        atoms = trace.paths["atom"][held]
        starts_um[held] = current_um[atoms]
        # A change of spacing alone has no sweep, so it is shown in the release.
        if step["kind"] != CAPTURE and step["stage"] != DROP:
            current_um[atoms] = after_um[end_sites[held]]
        ends_um[held] = current_um[atoms]
    return starts_um, ends_um
