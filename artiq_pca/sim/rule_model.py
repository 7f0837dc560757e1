"""The phenomenological model of capture, release, collision and loss in moving tweezers.

It applies to a lab that does not specify its atoms and beams. Positions are in micrometres, times are in
microseconds, and a depth of 1 is the nominal tweezer. Each disturbance of an atom is a *kick*, expressed as a
fraction of the kick that ejects a stationary atom; docs/simulation.md lists them.
"""

import math
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.jit import jit, jit_leaf
from artiq_pca.physics.integrator import Records
from artiq_pca.rf.waveform import Trace
from artiq_pca.sim.aod import advance_slopes, apply_row, is_glitch, is_sloping, update_response
from artiq_pca.sim.trap_map import TrapMap, get_cell_index, get_cell_line

ACTIVE_DEPTH = 0.05  # a shallower tweezer has no effect
STATIC_DEPTH = 1 / 3  # the depth of the static traps; an atom follows the deeper well
# In pitches, since an unspecified waist is assumed to scale with the pitch.
WAIST = 0.4
COLLISION_RADIUS = 0.4
FATAL_OFFSET = 0.45
# The maximum interaction radius of a tweezer, at any pitch.
MAX_RADIUS_UM = 1.5
FATAL_JUMP = 0.9  # of a site, or of the nominal depth
FATAL_TRAVEL_DEPTH = 0.55
DEPTH_OVER_TEMPERATURE = 30.0

CAUSES = ("transfer", "travel", "collision", "no trap", "vacuum", "imaging", "other AOD", "beating")
TRANSFER, TRAVEL, COLLISION, NO_TRAP, VACUUM, IMAGING, OTHER_AOD, BEATING = range(len(CAUSES))

# `luck` is an atom's uniform random sample, rescaled after each survival test. `grip` is the depth needed to
# capture it. `takes` is the species mask from `Setup.static_trap_species`.
SITE_DTYPE = np.dtype([*((name, np.float64) for name in ("y", "x", "luck", "grip")), ("takes", np.int64)])


class LossRules(NamedTuple):
    """The loss parameters of a lab. `capture_radius_um` is the maximum tweezer offset for a capture or
    release.

    The loss probabilities and `is_chain` have one entry each for species 1 and 2.
    """

    per_transfer: tuple[float, float]
    per_site: tuple[float, float]
    fatal_t1_us: float
    fatal_t2_us: float
    pitch_um: float
    capture_radius_um: float
    collision_um: float
    is_chain: tuple[bool, bool]


class TrapArray(NamedTuple):
    """The static traps, by flat index: the species of their `atoms`, or 0, and their `SITE_DTYPE` records.

    `lost` holds counts indexed by `CAUSES`. ``encounters[0]`` is set to 1 when tweezers of different AODs
    overlap.
    """

    atoms: Ints
    sites: Records
    cells: TrapMap
    rules: LossRules
    lost: Ints
    encounters: Ints


class DepthStep(NamedTuple):
    """One step in a tweezer's depth: its position, the new depth, the step size and its duration."""

    y_um: float
    x_um: float
    depth: float
    step: float
    step_us: float


@jit_leaf
def compute_kick_survival(baseline_loss: float, kick: float) -> float:
    """Return the probability that an atom survives both `baseline_loss` and `kick`."""
    # A kick ejects the atoms whose thermal speed supplies the remainder of the escape speed.
    return (1.0 - baseline_loss) * (1.0 - math.exp(-DEPTH_OVER_TEMPERATURE * (1.0 - min(kick, 1.0)) ** 2))


@jit_leaf
def compute_travel_survival(tweezer: Records, rules: LossRules) -> float:
    """Return the probability that the atom in `tweezer` survives its path so far."""
    kick = tweezer["kick"]
    if tweezer["path"] > 0.01:
        kick = max(kick, rules.fatal_t2_us * tweezer["path"] / max(tweezer["moving_us"], 1e-9))
    return compute_kick_survival(1.0 - (1.0 - rules.per_site[tweezer["holds"] - 1]) ** tweezer["path"], kick)


@jit_leaf
def lose_atom(tweezer: Records, lost: Ints, cause: int) -> None:
    """Empty `tweezer`, and count its atom if it had one."""
    lost[cause] += tweezer["holds"] != 0
    tweezer["holds"] = 0


@jit_leaf
def _test_survival(tweezer: Records, survival: float, lost: Ints, cause: int) -> None:
    """Keep the atom in `tweezer` with probability `survival`, and rescale its random sample for reuse."""
    if tweezer["luck"] >= survival:
        lose_atom(tweezer, lost, cause)
    else:
        tweezer["luck"] /= survival


@jit_leaf
def _find_nearest_trap(
    ramp: DepthStep, cells: TrapMap, sites: Records, rules: LossRules
) -> tuple[int, float]:
    """Return the trap within the capture radius (under half a pitch), or -1, and its distance in pitches."""
    cell = get_cell_index(cells, ramp.y_um, ramp.x_um)
    for slot in range(cells.starts[cell], cells.starts[cell + 1]):
        trap = cells.traps[slot]
        distance_squared = (ramp.y_um - sites[trap]["y"]) ** 2 + (ramp.x_um - sites[trap]["x"]) ** 2
        if distance_squared < rules.capture_radius_um**2:
            return trap, math.sqrt(distance_squared) / rules.pitch_um
    return -1, 0.0


@jit_leaf
def transfer_atom(tweezer: Records, ramp: DepthStep, array: TrapArray) -> None:
    """Capture or release an atom, so that it ends in the stronger of `tweezer` and the trap beneath it.

    Call this when a loaded tweezer has fallen below the static traps' depth, or an empty one has deepened.
    """
    rules = array.rules
    lost = array.lost
    releases = tweezer["holds"] != 0
    trap, offset = _find_nearest_trap(ramp, array.cells, array.sites, rules)
    if trap < 0 or (releases and not array.sites[trap]["takes"] & tweezer["holds"]):
        lose_atom(tweezer, lost, NO_TRAP)
        return
    site = array.sites[trap]
    if releases:
        # Keep the atom while the tweezer could recapture it, or ramp rounding would transfer it repeatedly.
        if ramp.depth >= site["grip"]:
            return
        _test_survival(tweezer, compute_travel_survival(tweezer, rules), lost, TRAVEL)
    elif array.atoms[trap] and ramp.depth * math.exp(-2.0 * (offset / WAIST) ** 2) >= site["grip"]:
        tweezer["holds"] = array.atoms[trap]
        tweezer["luck"] = site["luck"]
        array.atoms[trap] = 0
        tweezer["path"] = tweezer["moving_us"] = tweezer["kick"] = 0.0
    if tweezer["holds"]:
        speed_kick = rules.fatal_t1_us * ramp.step / max(ramp.step_us, 1e-9)
        kick = max(offset / FATAL_OFFSET, max(ramp.step / FATAL_JUMP, speed_kick))
        _test_survival(
            tweezer, compute_kick_survival(rules.per_transfer[tweezer["holds"] - 1], kick), lost, TRANSFER
        )
    if releases and tweezer["holds"]:
        lost[COLLISION] += 2 * (array.atoms[trap] != 0)
        array.atoms[trap] = 0 if array.atoms[trap] else tweezer["holds"]
        site["luck"] = tweezer["luck"]
        tweezer["holds"] = 0


@jit_leaf
def apply_collisions(
    tweezer: Records, axis: int, lane_um: float, start_um: float, end_um: float, array: TrapArray
) -> None:
    """Lose each trapped atom whose collision circle `tweezer` enters along `axis`, and the tweezer's atom."""
    cells = array.cells
    radius_squared = array.rules.collision_um**2
    low = min(start_um, end_um)
    high = max(start_um, end_um)
    lane = get_cell_line(cells, 1 - axis, lane_um)
    for line in range(get_cell_line(cells, axis, low), get_cell_line(cells, axis, high) + 1):
        if axis == 0:
            cell = line * cells.shape[1] + lane
        else:
            cell = lane * cells.shape[1] + line
        for slot in range(cells.starts[cell], cells.starts[cell + 1]):
            trap = cells.traps[slot]
            if array.atoms[trap]:
                site = array.sites[trap]
                if axis == 0:
                    along = site["y"]
                    across = site["x"]
                else:
                    along = site["x"]
                    across = site["y"]
                margin_squared = radius_squared - (across - lane_um) ** 2
                if (along - min(max(along, low), high)) ** 2 < margin_squared <= (along - start_um) ** 2:
                    array.atoms[trap] = 0
                    array.lost[COLLISION] += 1
                    lose_atom(tweezer, array.lost, COLLISION)


# Step each tone through the rows of a trace, and apply the rules above to its tweezers.

STATIONARY_TOLERANCE = 1e-6
# A slope is divided into steps that are too small to cause a kick.
SLOPE_STEP_SITES = 0.125
SLOPE_STEP_AMPLITUDE = 0.1
MAX_SLOPE_STEPS = 20_000


class BeamState(NamedTuple):
    """The `tones`, `knots` and `tweezers` of all AODs, as in `VirtualAods`.

    ``active[output]`` holds the count of active tones, followed by their indices. `sloping` has capacity for
    all tones.
    """

    tones: Records
    knots: Records
    tweezers: Records
    active: Ints
    sloping: Ints


class ToneStep(NamedTuple):
    """A change of one tone: the effective durations of its move, rise and fall, and whether the move
    continues.
    """

    output: int
    tone_index: int
    move_us: float
    rise_us: float
    fall_us: float
    is_continuing: bool


class PreviousTone(NamedTuple):
    """A tone's position, in micrometres and in sites, and its light, before a `ToneStep`."""

    um: float
    site: float
    light: float


@jit_leaf
def _update_active_tones(active: Ints, output: int, tone_index: int, before: float, after: float) -> None:
    if before == 0.0 and after > 0.0:
        active[output, 0] += 1
        active[output, active[output, 0]] = tone_index
    elif before > 0.0 and after == 0.0:
        slot = 1
        while active[output, slot] != tone_index:
            slot += 1
        active[output, slot] = active[output, active[output, 0]]
        active[output, 0] -= 1


@jit_leaf
def _get_tweezer(tweezers: Records, output: int, tone_index: int, lane: int) -> Records:
    """Return the tweezer of `tone_index` on `output` and of tone `lane` on the AOD's other output."""
    row, column = (lane, tone_index) if output & 1 else (tone_index, lane)
    return tweezers[output >> 1, row, column]


@jit_leaf
def _record_travel(tweezer: Records, sites: float, move_us: float, other_speed: float, depth: float) -> None:
    """Record one step of travel. If both axes move, each records its fraction of the path and time."""
    if other_speed == 0.0:
        fraction = 1.0
    else:
        fraction = sites / math.hypot(sites, other_speed * move_us)
    tweezer["path"] += sites * fraction
    tweezer["moving_us"] += move_us * fraction * fraction
    if tweezer["path"] > 0.1:
        tweezer["kick"] = max(tweezer["kick"], sites / FATAL_JUMP, (FATAL_TRAVEL_DEPTH / depth) ** 2)


@jit_leaf
def _apply_tone_step(step: ToneStep, previous: PreviousTone, beams: BeamState, array: TrapArray) -> bool:
    """Apply travel, capture and release to each tweezer on the tone of `step`. Return whether any moved."""
    output = step.output
    axis = step.output & 1
    tone = beams.tones[step.output, step.tone_index]
    after = tone["light"]
    sites = abs(tone["site"] - previous.site)
    has_travelled = False
    for slot in range(1, beams.active[output ^ 1, 0] + 1):
        other = beams.active[output ^ 1, slot]
        lane = beams.tones[output ^ 1, other]
        tweezer = _get_tweezer(beams.tweezers, output, step.tone_index, other)
        depth = after * lane["light"]
        change = abs(after - previous.light) * lane["light"]
        min_depth = min(previous.light, after) * lane["light"]
        moves = sites > STATIONARY_TOLERANCE and min_depth > ACTIVE_DEPTH
        if tweezer["holds"] and array.rules.is_chain[tweezer["holds"] - 1]:
            tweezer["kick"] = max(tweezer["kick"], change / FATAL_JUMP)
        # A release comes before the travel, and a capture after it.
        for deepens in (False, True):
            if deepens and moves:
                has_travelled = True
                if tweezer["holds"]:
                    _record_travel(tweezer, sites, step.move_us, lane["sites_per_us"], min_depth)
                apply_collisions(tweezer, axis, lane["um"], previous.um, tone["um"], array)
            if deepens:
                transfers = not tweezer["holds"] and after > previous.light and depth > ACTIVE_DEPTH
            else:
                transfers = tweezer["holds"] != 0 and after < previous.light and depth < STATIC_DEPTH
            if transfers:
                if deepens:
                    (position_um, step_us) = (tone["um"], step.rise_us)
                else:
                    (position_um, step_us) = (previous.um, step.fall_us)
                y, x = (lane["um"], position_um) if axis else (position_um, lane["um"])
                transfer_atom(tweezer, DepthStep(y, x, depth, change, step_us), array)
    return has_travelled


@jit_leaf
def _apply_tone_encounters(
    step: ToneStep, start_um: float, has_travelled: bool, beams: BeamState, array: TrapArray
) -> None:
    """Lose the atoms on tones of one output that cross or nearly touch, and in overlapping tweezers of two
    AODs.
    """
    output = step.output
    tones = beams.tones
    active = beams.active
    tone = tones[output, step.tone_index]
    start_um = start_um if has_travelled else tone["um"]
    end_um = tone["um"]
    # Tones step one after another, so a neighbour may be a step behind.
    nearest_um = max(array.rules.collision_um - abs(end_um - start_um), 0.25 * array.rules.collision_um)
    for other_output in range(output & 1, len(tones), 2):
        for slot in range(1, active[other_output, 0] + 1 if has_travelled or other_output != output else 0):
            tone_index = active[other_output, slot]
            other = tones[other_output, tone_index]
            separation_um = end_um - other["um"]
            if separation_um * (start_um - other["um"]) < 0.0:
                separation_um = 0.0
            if abs(separation_um) >= nearest_um:
                continue
            if other_output != output:
                _apply_aod_encounters(
                    step, other_output, tone_index, nearest_um**2 - separation_um**2, beams, array
                )
            elif tone_index != step.tone_index and other["light"] > ACTIVE_DEPTH:
                for lane in range(tones.shape[1]):
                    lose_atom(
                        _get_tweezer(beams.tweezers, output, step.tone_index, lane), array.lost, COLLISION
                    )
                    lose_atom(_get_tweezer(beams.tweezers, output, tone_index, lane), array.lost, COLLISION)


@jit_leaf
def _apply_aod_encounters(
    step: ToneStep,
    other_output: int,
    tone_index: int,
    margin_squared: float,
    beams: BeamState,
    array: TrapArray,
) -> None:
    """Lose the atoms of overlapping tweezers, given that the tone of `step` is near tone `tone_index` of
    `other_output`.

    Two tweezers overlap if their squared distance along the other axis is below `margin_squared`, in um^2.
    """
    output = step.output
    tones = beams.tones
    active = beams.active
    for slot in range(1, active[output ^ 1, 0] + 1):
        for other_slot in range(1, active[other_output ^ 1, 0] + 1):
            lane = active[output ^ 1, slot]
            other_lane = active[other_output ^ 1, other_slot]
            one = tones[output ^ 1, lane]
            other = tones[other_output ^ 1, other_lane]
            depth = min(
                tones[output, step.tone_index]["light"] * one["light"],
                tones[other_output, tone_index]["light"] * other["light"],
            )
            if depth > STATIC_DEPTH and (one["um"] - other["um"]) ** 2 < margin_squared:
                array.encounters[0] = 1
                lose_atom(_get_tweezer(beams.tweezers, output, step.tone_index, lane), array.lost, OTHER_AOD)
                lose_atom(
                    _get_tweezer(beams.tweezers, other_output, tone_index, other_lane), array.lost, OTHER_AOD
                )


@jit_leaf
def _count_slope_steps(
    sloping_count: int, time_us: float, tones: Records, knots: Records, sloping: Ints
) -> int:
    """Return the number of steps for `time_us` that the first `sloping_count` tones of `sloping` need."""
    max_steps = 1.0
    for slot in range(sloping_count):
        output = sloping[slot] // tones.shape[1]
        tone_index = sloping[slot] % tones.shape[1]
        tone = tones[output, tone_index]
        knot = knots[output, tone["knot"]]
        # A slope can continue into the axis's narrowest gap, where a frequency step spans the most sites.
        sites = abs(tone["hz_per_us"]) * knot["most_sites_per_hz"] / SLOPE_STEP_SITES
        amplitude = abs(tone["amplitude_per_us"]) / knot["amplitude"] / SLOPE_STEP_AMPLITUDE
        max_steps = max(max_steps, time_us * max(sites, amplitude))
    return math.ceil(min(max_steps, MAX_SLOPE_STEPS))


@jit_leaf
def _advance_sloping_tone(tones: Records, flat_index: int, step_us: float, until_us: float) -> ToneStep:
    """Advance the tone with index `flat_index` by `step_us`, along slopes that last until `until_us`."""
    output = flat_index // tones.shape[1]
    tone_index = flat_index % tones.shape[1]
    tone = tones[output, tone_index]
    advance_slopes(tone, step_us)
    if tone["hz_per_us"] != 0.0:
        tone["moved_us"] = until_us
    if tone["amplitude_per_us"] != 0.0:
        tone["ramped_us"] = until_us
    return ToneStep(output, tone_index, step_us, step_us, step_us, True)


@jit_leaf
def _apply_trace_row(row: Records, interval: Records, now_us: float, tone: Records) -> ToneStep:
    """Apply `row` to `tone`, and return the effective durations of the change."""
    # A move uses the shorter adjacent interval, since the other may be a pause. A depth step uses only the
    # interval within its ramp, since an inactive tone may be reconfigured immediately.
    move_us = min(now_us - tone["moved_us"], interval["move_us"])
    is_continuing = interval["move_us"] < 2.0 * move_us and row["frequency_hz"] != tone["hz"]
    rise_us = interval["ramp_us"]
    fall_us = now_us - tone["ramped_us"]
    if row["frequency_slope_hz_per_s"] != 0.0:
        move_us = 0.0
        is_continuing = True
    if row["amplitude_slope_per_s"] != 0.0 or tone["amplitude_per_us"] != 0.0:
        rise_us = fall_us = np.inf  # the slope sets the speed; this row only corrects its rounding
    tone["heard_us"] = now_us
    if row["frequency_hz"] != tone["hz"]:
        tone["moved_us"] = now_us
    if row["amplitude"] != tone["amplitude"]:
        tone["ramped_us"] = now_us
    apply_row(tone, row)
    # Under numba, the `ToneStep` of a row and that of a slope must have the same field types.
    output = np.int64(row["axis"])
    tone_index = np.int64(row["tone"])
    return ToneStep(output, tone_index, move_us, rise_us, fall_us, is_continuing)  # type: ignore[arg-type]


@jit_leaf
def _update_sloping_tones(sloping: Ints, sloping_count: int, flat_index: int, has_slope: bool) -> int:
    """Add `flat_index` to the first `sloping_count` entries of `sloping`, or remove it. Return the count."""
    slot = 0
    while slot < sloping_count and sloping[slot] != flat_index:
        slot += 1
    if has_slope:
        sloping[slot] = flat_index
        return max(sloping_count, slot + 1)
    if slot == sloping_count:
        return sloping_count
    sloping[slot] = sloping[sloping_count - 1]
    return sloping_count - 1


@jit
def simulate_transport(
    trace: Trace, intervals: Records, start_us: float, sloping_count: int, beams: BeamState, array: TrapArray
) -> None:
    """Simulate `trace`, with its row `intervals`, from lab time `start_us`. Mutates `beams` and `array`.

    Invariant: before each row, all tones and atoms are in their state at `now_us`, and ``beams.sloping``
    starts with the flat indices of the `sloping_count` sloping tones. These advance in round-robin order, and
    the last iteration applies the row. All iterations share one loop body, since each further copy of it
    would take seconds to compile.
    """
    tones = beams.tones
    knots = beams.knots
    active = beams.active
    sloping = beams.sloping
    now_us = start_us
    for k in range(len(trace)):
        row = trace[k]
        time_us = start_us + 1e-3 * trace[k]["time_ns"]
        if time_us > now_us:
            steps = _count_slope_steps(sloping_count, time_us - now_us, tones, knots, sloping)
        else:
            steps = 0
        slope_step_count = steps * sloping_count
        for iteration in range(slope_step_count + 1):
            if iteration < slope_step_count:
                step = _advance_sloping_tone(
                    tones, sloping[iteration % sloping_count], (time_us - now_us) / steps, time_us
                )
            else:
                tone = tones[row["axis"], row["tone"]]
                if is_glitch(row, intervals[k], time_us, tone):
                    break
                step = _apply_trace_row(row, intervals[k], time_us, tone)
                sloping_count = _update_sloping_tones(
                    sloping, sloping_count, step.output * tones.shape[1] + step.tone_index, is_sloping(tone)
                )
            tone = tones[step.output, step.tone_index]
            previous = PreviousTone(tone["um"], tone["site"], tone["light"])
            update_response(tone, knots, step.output)
            _update_active_tones(active, step.output, step.tone_index, previous.light, tone["light"])
            has_travelled = _apply_tone_step(step, previous, beams, array)
            _apply_tone_encounters(step, previous.um, has_travelled, beams, array)
            # A tone that is only being configured, with no tweezer on it, has zero speed.
            if not step.is_continuing or step.move_us > 0.0:
                if has_travelled and step.is_continuing:
                    tone["sites_per_us"] = abs(tone["site"] - previous.site) / step.move_us
                else:
                    tone["sites_per_us"] = 0.0
        now_us = time_us
