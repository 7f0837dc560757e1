"""The waveform table: the RF at the AOD, as linear segments of each tone's frequency and amplitude.

An AWG controller computes its commands and samples from one. It is also all that the virtual lab
receives of a plan.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# One row holds the full state of one tone from `time_ns` until that tone's next row. Rows are in
# time order. Every tone is off before its first row, and keeps its state from one trace to the next.
# `axis` is 2 * AOD + output. Amplitude is a fraction of full scale, after any flattening.
TONE_CHANGE = np.dtype(
    [
        ("time_ns", np.int64),
        ("axis", np.int32),
        ("tone", np.int32),
        ("frequency_hz", np.float64),
        ("amplitude", np.float64),
        ("frequency_slope_hz_per_s", np.float64),
        ("amplitude_slope_per_s", np.float64),
        ("phase_deg", np.float64),
    ]
)
# `phase_deg` is the phase that the tone jumps to at `time_ns`, or this value if the row sets none.
KEEP_PHASE = -1.0

Trace = NDArray[np.void]


def compute_phase_deg(initial_turns: Any, frequency_hz: Any, ticks: Any, tick_s: float) -> Any:
    """Return the phase after `ticks` of a tone with constant `frequency_hz` and `initial_turns` at tick 0."""
    return 360 * ((initial_turns + frequency_hz * ticks * tick_s) % 1)


def merge_traces(traces: Sequence[Trace]) -> Trace:
    """Return the rows of all `traces` in time order. Simultaneous rows keep the order of `traces`."""
    if len(traces) == 1:
        return traces[0]
    rows = np.concatenate(traces)
    return rows.take(np.argsort(rows["time_ns"], kind="stable"))
