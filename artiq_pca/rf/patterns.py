"""Plans that need no camera: for random loads, for a scope, and for loading the core's CPU."""

from collections.abc import Iterator

import numpy as np

from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.planning.api import solve_problem
from artiq_pca.planning.move_table import ALSO, CAPTURE, MOVES, RELEASE, SWEEP_COLUMNS, SWEEP_ROWS
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.problem import SiteStates
from artiq_pca.random_loads import place_atoms
from artiq_pca.rf.aod_compiler import ProgramWriter
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.planner_input import build_lab_problem
from artiq_pca.rf.program import Program

PatternRow = tuple[int, int, int, int]
Site = tuple[int, int]
SCOPE_TONES = 4
# A pattern is for the AOD of a `ProgramWriter`, or for the first AOD of a `Compiler`.
AodCompiler = Compiler | ProgramWriter


def draw_random_load(lab: Lab, random: np.random.Generator, spares: bool = True) -> SiteStates:
    """Return a random load with the target's atom count, or with `spares` a binomial count if higher.

    The array is bool for one species, and holds species IDs for two.
    """
    setup = lab.setup
    load = np.zeros(setup.geometry.shape, np.uint8)
    for species in setup.species:
        traps = species.trap_source.trap_mask
        atom_count = int(np.count_nonzero(setup.target_species == species.id))
        if spares:
            loaded_count = random.binomial(int(traps.sum()), species.lab.traps.loading_probability)
            # A later species that shares these traps needs one for each of its target sites.
            reserved_count = np.count_nonzero(traps & (setup.target_species > species.id))
            free_count = np.count_nonzero(traps & (load == 0)) - reserved_count
            atom_count = max(atom_count, min(loaded_count, int(free_count)))
        place_atoms(load, traps, species.id, atom_count, random)
    if len(setup.species) > 1:
        return load
    return load.astype(bool)


def build_random_plan(compiler: Compiler, seed: int) -> Plan:
    """Return the plan of the lab's planner for a random load."""
    load = draw_random_load(compiler.lab, np.random.default_rng(seed))
    return solve_problem(build_lab_problem(compiler, load), compiler.lab.cycle.planner)


def compile_scope_program(compiler: Compiler, tones: int = SCOPE_TONES) -> Program:
    """Compile `build_scope_pattern` for every AOD, as concurrently as the back end allows.

    The Program starts and ends with all tones off.
    """
    return compiler.compile_per_aod([build_scope_pattern(writer, tones) for writer in compiler.aods])


def build_scope_pattern(compiler: AodCompiler, tones: int = SCOPE_TONES) -> Plan:
    """Return a plan that sweeps up to `tones` columns along y, releasing one atom early; then along x.

    Each axis thus shows a comb, a ramp of one comb tone, a first capture, a last release and two sweeps.
    The AOD of a chain has a comb on only one axis: it drops one tone, and sweeps the others by one site.
    """
    if (chain_axis := compiler.aod.chain_axis) is not None:
        return _build_chain_pattern(compiler, chain_axis, tones)
    shape = compiler.lab.geometry.reference_grid.shape
    if min(shape) < 3:
        raise InputError(f"The test pattern needs 3x3 traps or more, not {shape[0]}x{shape[1]}.")
    # The second comb waits on the last column, clear of the first one's path.
    row_comb = [(0, column) for column in range(min(tones, get_max_comb_tones(compiler, 1), shape[1] - 2))]
    travel = min(3, shape[0] - 1)
    column_comb = [
        (shape[0] - 1 - row, shape[1] - 1)
        for row in range(min(tones, get_max_comb_tones(compiler, 0), shape[0]))
    ]
    rows = [
        *iter_bus_rows(row_comb, 0, [1, travel]),
        *iter_bus_rows(column_comb, 1, [shape[1] - 2, max(len(row_comb), shape[1] - 1 - 3)]),
    ]
    return build_pattern_plan(compiler, row_comb + column_comb, rows, "test pattern")


def _build_chain_pattern(compiler: AodCompiler, axis: int, tones: int) -> Plan:
    length = compiler.lab.geometry.reference_grid.shape[axis]
    if length < 2:
        raise InputError("The test pattern needs a chain of two traps or more.")
    count = min(tones, get_max_comb_tones(compiler, axis), length - 1)
    sites = _list_first_line_sites(axis, count + 1)
    dropped_count = int(count > 1)
    sweep = _iter_step_rows(
        (SWEEP_ROWS, SWEEP_COLUMNS)[axis], [(index, index + 1) for index in range(dropped_count, count)]
    )
    comb = sites[:count]
    final_sites = sites[dropped_count + 1 :]
    rows = [
        *_iter_step_rows(CAPTURE, comb),
        *_iter_step_rows(RELEASE, comb[:dropped_count]),
        *sweep,
        *_iter_step_rows(RELEASE, final_sites),
    ]
    return build_pattern_plan(compiler, comb, rows, "test pattern")


def build_narrow_load_test(compiler: AodCompiler, repeats: int) -> Plan:
    """Return a plan that moves one atom back and forth, to maximise the arithmetic per event."""
    axis = int(np.argmax(compiler.lab.geometry.reference_grid.shape))
    if compiler.lab.geometry.reference_grid.shape[axis] < 2:
        raise InputError("Measuring the event rate needs an array of two traps or more.")
    neighbour_site = (1 - axis, axis)
    return build_pattern_plan(
        compiler,
        [(0, 0)],
        [*iter_bus_rows([(0, 0)], axis, [1]), *iter_bus_rows([neighbour_site], axis, [0])] * repeats,
    )


def build_wide_load_test(compiler: AodCompiler, repeats: int) -> Plan:
    """Return a plan of consecutive ramps of the entire comb, to maximise the event rate."""
    axis = 0 if compiler.aod.chain_axis == 0 else 1
    first, *others = comb = _list_first_line_sites(axis, get_max_comb_tones(compiler, axis))
    ramps = [*_iter_step_rows(CAPTURE, others), *_iter_step_rows(RELEASE, others)] * repeats
    return build_pattern_plan(
        compiler, comb, [*_iter_step_rows(CAPTURE, [first]), *ramps, *_iter_step_rows(RELEASE, [first])]
    )


def get_max_comb_tones(compiler: AodCompiler, axis: int) -> int:
    """Return the maximum count of active tones along y (`axis` 0) or x (`axis` 1)."""
    if compiler.lab.aod.hardware == "single":
        return 1
    tuned = compiler.axes[axis]
    return max(1, min(tuned.tones, tuned.max_active_tones, compiler.lab.geometry.reference_grid.shape[axis]))


def _list_first_line_sites(axis: int, count: int) -> list[Site]:
    return [(0, index) if axis else (index, 0) for index in range(count)]


def _iter_step_rows(opcode: int, pairs: list[Site]) -> Iterator[PatternRow]:
    for index, (a, b) in enumerate(pairs):
        yield ALSO if index else opcode, MOVES, a, b


def iter_bus_rows(sites: list[Site], axis: int, stops: list[int]) -> Iterator[PatternRow]:
    """Yield the rows that move atoms along `axis` and release one at each of `stops`.

    All remaining atoms are released at the last.
    """
    yield from _iter_step_rows(CAPTURE, sites)
    for waypoint in dict.fromkeys(stops):
        if not sites:
            break
        yield (SWEEP_ROWS, SWEEP_COLUMNS)[axis], MOVES, sites[0][axis], waypoint
        sites = [(row, waypoint) if axis else (waypoint, column) for row, column in sites]
        release_count = len(sites) if waypoint == stops[-1] else 1
        yield from _iter_step_rows(RELEASE, sites[:release_count])
        sites = sites[release_count:]


def build_pattern_plan(
    compiler: AodCompiler, atoms: list[Site], rows: list[PatternRow], name: str = ""
) -> Plan:
    """Return a plan with the move table `rows` and no target, on the geometry's `reference_grid`."""
    empty_mask = np.zeros(compiler.lab.geometry.reference_grid.shape, bool)
    initial = empty_mask.copy()
    initial[tuple(np.array(atoms).T)] = True
    return Plan(
        initial,
        empty_mask,
        empty_mask,
        ~empty_mask,
        np.array(rows, np.int16),
        name,
        compiler.lab.geometry.reference_grid.grid_waypoints,
    )
