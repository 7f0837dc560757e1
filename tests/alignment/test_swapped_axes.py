"""With aod.swap_axes, each table of [aod] stays with its RF output."""

import numpy as np
import pytest

from artiq_pca.errors import InputError, Unplayable
from artiq_pca.lab import load_lab
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_pattern_plan, build_random_plan, iter_bus_rows
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.alignment.labs import SMALL, SWAPPED

CROSSED = SMALL | SWAPPED | {"aod.swap_axes": True, "aod.rows.centre_mhz": 90, "aod.columns.tones": 2}


@pytest.mark.parametrize("planner", ["pca", "two-pass"])
def test_swapped_axes_execute_plans_with_per_output_settings(planner):
    lab = load_lab(None, CROSSED | {"cycle.planner": planner})
    compiler = Compiler(lab)
    world = VirtualLab(lab, 0, ideal=True)
    assert compiler.tones == (2, 32)
    plan = build_random_plan(compiler, 1)
    trace = EmbeddedRf(lab).play(compiler.compile(plan).words)
    world.atoms = plan.initial
    world.hear(trace)
    assert len(plan.move_table) and np.array_equal(world.atoms, plan.final)
    row_output, column_output = (trace[trace["axis"] == output] for output in (0, 1))
    assert row_output["frequency_hz"].max() <= 95e6 < column_output["frequency_hz"].min()
    assert column_output["tone"].max() <= 1


def test_errors_identify_table_of_output():
    with pytest.raises(InputError, match=r"rows\.frequencies_mhz has 6 values, but the array has 9 columns"):
        load_lab(None, CROSSED | {"aod.rows.frequencies_mhz": list(range(90, 96))})
    compiler = Compiler(load_lab(None, CROSSED | {"aod.rows.band_max_mhz": 94.5, "aod.rows.step_mhz": 1}))
    with pytest.raises(Unplayable, match=r"needs 95 MHz, but the band of aod\.rows"):
        compiler.compile(build_pattern_plan(compiler, [(0, 0)], list(iter_bus_rows([(0, 0)], 1, [9]))))
