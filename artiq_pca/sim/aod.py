"""The virtual AODs: the true position and light of each tone, and the true trap positions in their axes."""

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.errors import InputError
from artiq_pca.jit import jit_leaf
from artiq_pca.lab import Lab
from artiq_pca.lab.geometry import Geometry
from artiq_pca.lab.grid_lines import add_margin_lines, interpolate_linear
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.physics.integrator import Records
from artiq_pca.rf.tuning import Tuning
from artiq_pca.rf.waveform import Trace

# State and response of a single tone.

MAX_FREQUENCY_HZ = 4e9
GLITCH_US = 0.02  # the acoustic wave that fills the beam averages out a shorter frequency glitch

TONE_DTYPE = np.dtype(
    [
        # The RF state after the latest trace row and its slopes.
        *((name, np.float64) for name in ("hz", "amplitude", "hz_per_us", "amplitude_per_us")),
        # The AOD's response. `site` is the position in site coordinates; `light` is 1 if nominal.
        *((name, np.float64) for name in ("um", "site", "light", "sites_per_us")),
        # The times of the last row, the last frequency change and the last amplitude change.
        *((name, np.float64) for name in ("heard_us", "moved_us", "ramped_us")),
        ("knot", np.int64),
    ]
)
# The AOD's piecewise linear response: a tone's position, and the amplitude at which its light is 1.
KNOT_DTYPE = np.dtype([(name, np.float64) for name in ("hz", "um", "site", "amplitude", "most_sites_per_hz")])
# The time from a trace row to its tone's next frequency change, next amplitude change and next row.
INTERVAL_DTYPE = np.dtype([(name, np.float64) for name in ("move_us", "ramp_us", "row_us")])


@jit_leaf
def update_response(tone: Records, knots: Records, output: int) -> None:
    """Update the position and light of `tone` from its RF state. `knots` is [output, knot]."""
    k = tone["knot"]
    while k > 0 and tone["hz"] < knots[output, k]["hz"]:
        k -= 1
    while k < knots.shape[1] - 2 and knots[output, k + 1]["hz"] < min(tone["hz"], knots[output, k + 2]["hz"]):
        k += 1
    tone["knot"] = k
    low = knots[output, k]
    high = knots[output, k + 1]
    fraction = (tone["hz"] - low["hz"]) / (high["hz"] - low["hz"])
    nominal = low["amplitude"] + fraction * (high["amplitude"] - low["amplitude"])
    tone["um"] = low["um"] + fraction * (high["um"] - low["um"])
    tone["site"] = low["site"] + fraction * (high["site"] - low["site"])
    tone["light"] = (tone["amplitude"] / nominal) ** 2


@jit_leaf
def apply_row(tone: Records, row: Records) -> None:
    """Copy the RF state of the trace row `row` into `tone`."""
    tone["hz"] = row["frequency_hz"]
    tone["amplitude"] = row["amplitude"]
    tone["hz_per_us"] = 1e-6 * row["frequency_slope_hz_per_s"]
    tone["amplitude_per_us"] = 1e-6 * row["amplitude_slope_per_s"]


@jit_leaf
def is_sloping(tone: Records) -> bool:
    """Return whether `tone` has a non-zero frequency or amplitude slope."""
    return tone["hz_per_us"] != 0.0 or tone["amplitude_per_us"] != 0.0


@jit_leaf
def advance_slopes(tone: Records, time_us: float) -> None:
    """Advance the frequency and amplitude of `tone` along their slopes by `time_us`."""
    tone["hz"] += tone["hz_per_us"] * time_us
    tone["amplitude"] += tone["amplitude_per_us"] * time_us


def compute_row_intervals(trace: Trace, tone_count: int) -> Records:
    """Return an `INTERVAL_DTYPE` record for each row of `trace`, given `tone_count` tones per output."""
    tones = (trace["axis"] * tone_count + trace["tone"]).astype(
        np.uint16
    )  # numpy sorts short integers quickest
    order = np.argsort(tones, kind="stable")
    tones = tones[order]
    times_ns = trace["time_ns"][order]
    # For each sorted row, the time of the next row of the same tone.
    next_ns = np.append(np.where(tones[1:] == tones[:-1], times_ns[1:], np.inf), np.inf)
    intervals = np.empty(len(trace), INTERVAL_DTYPE)
    intervals["row_us"][order] = 1e-3 * (next_ns - times_ns)
    for interval_field, field in (("move_us", "frequency_hz"), ("ramp_us", "amplitude")):
        values = trace[field][order]
        last_of_run = np.flatnonzero(np.append(values[1:] != values[:-1], True) | np.isinf(next_ns))
        intervals[interval_field][order] = 1e-3 * (
            next_ns[last_of_run].repeat(np.diff(last_of_run, prepend=-1)) - times_ns
        )
    return intervals


@jit_leaf
def is_glitch(row: Records, interval: Records, now_us: float, tone: Records) -> bool:
    """Return whether `row`, applied at `now_us`, is a frequency glitch too short to move the beam."""
    is_brief = 0.0 < interval["row_us"] < GLITCH_US < now_us - tone["heard_us"]
    return is_brief and row["amplitude"] == tone["amplitude"]


def is_well_formed(trace: Trace, output_count: int, max_tones: int) -> bool:
    """Return whether the non-empty `trace` is valid for the compiled loops, which have no bounds checks."""
    times_ns = trace["time_ns"]
    slopes = trace["frequency_slope_hz_per_s"] + trace["amplitude_slope_per_s"]
    return bool(
        times_ns[0] >= 0
        and (times_ns[1:] >= times_ns[:-1]).all()
        and 0 <= trace["axis"].min() <= trace["axis"].max() < output_count
        and 0 <= trace["tone"].min() <= trace["tone"].max() < max_tones
        and np.abs(trace["frequency_hz"]).max() < MAX_FREQUENCY_HZ
        and np.isfinite(trace["amplitude"] + slopes).all()
    )


# Geometry and state of all AODs.

# The crossing of a row tone and a column tone. `holds` is the species of its atom, or 0. The other fields
# are that atom's state since its capture.
TWEEZER_STATE_DTYPE = np.dtype(
    [("holds", np.int64), *((name, np.float64) for name in ("luck", "path", "moving_us", "kick"))]
)


def rotate_geometry(lab: Lab, rotation_deg: float | None) -> Geometry:
    """Return the trap geometry rotated by `rotation_deg` relative to the AOD, or by ``[traps]`` if None."""
    if rotation_deg is None or rotation_deg == lab.traps.rotation_deg:
        return lab.geometry
    return lab.traps.model_copy(update={"rotation_deg": rotation_deg}).geometry


def has_swapped_axes(lab: Lab) -> bool:
    """Return whether the row output of the lab's single virtual AOD steers the columns."""
    if lab.simulation.swap_axes is None:
        return lab.aod.swap_axes
    return lab.simulation.swap_axes


def compute_true_positions_um(lab: Lab, layout: Layout = Layout.LOADING) -> Floats:
    """Return the true position of each trap along the AOD's axes, as [flat site, 2].

    A chain's traps are at the true positions of their tones in `layout`.
    """
    nominal_um = lab.setup.get_positions_um(layout).reshape(-1, 2)
    positions_um = nominal_um.copy()
    if lab.setup.static_trap_species.any():
        positions_um = rotate_geometry(lab, lab.simulation.array_rotation_deg).points_um.copy()
    for aod, source in lab.setup.get_chains():
        view = aod.lab
        sites = source.chain.get_sites(aod.index)
        for output in (0, 1):
            nominal_axis = view.get_output_index(output)
            steered_axis = output ^ has_swapped_axes(view)
            hz = view.to_frequency_hz(nominal_axis, nominal_um[sites, nominal_axis])
            knots = _build_response_knots(view, steered_axis, 1.0)
            positions_um[sites, steered_axis] = np.interp(hz, knots["hz"], knots["um"])
    return positions_um


def compute_true_frequencies_hz(lab: Lab, axis: int) -> Floats:
    """Return the equivalent of `Lab.get_line_frequencies_hz` for the virtual AOD's true mapping."""
    true_axis = (lab.simulation.rows, lab.simulation.columns)[axis]
    lines_hz = lab.get_line_frequencies_hz(axis)
    if true_axis.centre_mhz is None and true_axis.step_mhz is None:
        return lines_hz
    aod = lab.get_aod_axis(axis)
    sites_hz = lines_hz[1:-1]
    centre_hz = (sites_hz[0] + sites_hz[-1]) / 2
    offsets_hz = sites_hz - centre_hz
    if true_axis.step_mhz is not None:
        uniform = aod.model_copy(update={"frequencies_mhz": (), "step_mhz": true_axis.step_mhz})
        offsets_hz = uniform.compute_site_frequencies_hz(lab.traps.get_lines_um(axis)) - 1e6 * aod.centre_mhz
    if true_axis.centre_mhz is not None:
        centre_hz = 1e6 * true_axis.centre_mhz
    return add_margin_lines(centre_hz + offsets_hz, 1e6 * (true_axis.step_mhz or aod.step_mhz or 1.0))


def _build_response_knots(lab: Lab, axis: int, tone_amplitude: float) -> Records:
    """Return the response knots of `axis`, normalised so that a nominal tone has light 1."""
    site_hz = compute_true_frequencies_hz(lab, axis)
    order = np.argsort(site_hz)
    efficiency = (lab.simulation.rows, lab.simulation.columns)[axis].efficiency
    amplitude_table = [(mhz, light**-0.5) for mhz, light in efficiency] or lab.get_aod_axis(axis).flattening
    table_mhz, amplitude_factors = np.array(amplitude_table or [(100.0, 1.0)]).T

    hz = np.unique(np.concatenate([[-MAX_FREQUENCY_HZ, MAX_FREQUENCY_HZ], site_hz, 1e6 * table_mhz]))
    knots = np.empty(len(hz), KNOT_DTYPE)
    knots["hz"] = hz
    knots["site"] = interpolate_linear(hz, site_hz[order], order - 1.0)
    knots["um"] = lab.geometry.to_um(axis, knots["site"])
    knots["amplitude"] = tone_amplitude * np.interp(hz, 1e6 * table_mhz, amplitude_factors)
    knots["most_sites_per_hz"] = 1 / np.abs(np.diff(site_hz)).min()
    return knots


class VirtualAods:
    """The state of all AODs. An *output* index is 2 * AOD + the axis that the output actually steers.

    `tones` [output, tone] persist between traces, and `knots` [output, knot] map them to positions.
    `crossings` [AOD, row tone, column tone] are the tweezers; a tweezer index is a flat index into them.
    `makes_chain` [AOD] is True for each AOD whose tweezers are the traps of a chain.
    """

    def __init__(self, lab: Lab) -> None:
        views = [aod.lab for aod in lab.setup.aods]
        self.makes_chain: Mask = np.array([aod.needs_rf for aod in lab.setup.aods])
        responses = []
        for view in views:
            tunings = Tuning(view).axes
            swapped = has_swapped_axes(view)
            responses += [
                _build_response_knots(view, axis, tunings[axis ^ swapped].tone_amplitude) for axis in (0, 1)
            ]
        max_knot_count = max(map(len, responses))
        self.knots = np.array(
            [knots[np.minimum(np.arange(max_knot_count), len(knots) - 1)] for knots in responses]
        )
        self._outputs = np.arange(len(responses)) ^ np.repeat([has_swapped_axes(view) for view in views], 2)
        self.tones: Records = np.zeros((len(responses), 0), TONE_DTYPE)
        self.crossings: Records = np.zeros((len(views), 0, 0), TWEEZER_STATE_DTYPE)

    def receive_trace(self, trace: Trace) -> Trace:
        """Validate `trace`, grow the tables to fit its tones, and return it with the true output indices."""
        output_count = len(self.tones)
        if not is_well_formed(trace, output_count, MAX_ARRAY_SIDE):
            raise InputError(
                f"the virtual lab cannot hear this trace. Give rows in time order from 0, with axis 0 to "
                f"{output_count - 1}, tones 0 to {MAX_ARRAY_SIDE - 1}, finite numbers and frequencies below "
                f"{MAX_FREQUENCY_HZ:g} Hz."
            )
        tone_count = int(trace["tone"].max()) + 1
        self.tones = grow_tone_table(self.tones, tone_count)
        self.crossings = grow_tone_table(self.crossings, tone_count)
        if (self._outputs != np.arange(output_count)).any():
            trace = trace.copy()
            trace["axis"] = self._outputs[trace["axis"]]
        return np.ascontiguousarray(trace)

    def list_active(self) -> Ints:
        """Return the indices of the tweezers whose row and column tones are both active."""
        is_active = self.tones["light"] > 0
        return np.flatnonzero(is_active[::2, :, None] & is_active[1::2, None, :])

    def select_chain_tweezers(self, tweezers: Ints) -> Ints:
        """Return those of `tweezers` that belong to a chain."""
        return tweezers[self.makes_chain[self.get_aod_indices(tweezers)]]

    def find_occupied_chain_tweezers(self) -> Ints:
        """Return the indices of the chains' tweezers that hold an atom."""
        return self.select_chain_tweezers(np.flatnonzero(self.crossings["holds"]))

    def get_aod_indices(self, tweezers: Ints) -> Ints:
        """Return the zero-based AOD index of each of `tweezers`."""
        return tweezers // max(self.tones.shape[1], 1) ** 2

    def gather_tone_values(self, values: Floats, tweezers: Ints) -> Floats:
        """Return `values` [output, tone] for the row and column tones of `tweezers`, as [tweezer, 2]."""
        aods, rows, columns = np.unravel_index(tweezers, self.crossings.shape)
        return np.column_stack([values[2 * aods, rows], values[2 * aods + 1, columns]])

    def get_positions_um(self, tweezers: Ints) -> Floats:
        """Return [y, x] for each of `tweezers`."""
        return self.gather_tone_values(self.tones["um"], tweezers)

    def get_depths(self, tweezers: Ints) -> Floats:
        """Return the depth of each of `tweezers`, where 1 is nominal."""
        return self.gather_tone_values(self.tones["light"], tweezers).prod(axis=1)

    @property
    def is_off(self) -> bool:
        """Whether every tone is off."""
        return not self.tones["light"].any()


def grow_tone_table(table: Records, tone_count: int) -> Records:
    """Return `table`, zero-padded in a copy if its axes after the first are shorter than `tone_count`."""
    if table.shape[1] >= tone_count:
        return table
    grown = np.zeros((len(table), *[tone_count] * (table.ndim - 1)), table.dtype)
    grown[tuple(map(slice, table.shape))] = table
    return grown
