"""Chains and two species in kernels: on the simulated core, and through ARTIQ's real compiler."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

from artiq_pca import load_lab
from artiq_pca.cycle.records import Outcome
from artiq_pca.errors import InputError
from artiq_pca.rpc.remote import ControllerFault
from tests.cycle.labs import CHAIN, RESPACED, TWO_CHAINS, TWO_SPECIES
from tests.experiments.test_kernel import REARRANGE, extract_pulses

pytestmark = pytest.mark.artiq

FULL = {"traps.loading_probability": 0.9}
ATOMS_LOST_RESULTS = [-1, False, True, True]  # what `Shots.continue_shot` records after the atoms are lost


def prepare_shots(desk, pair="1x2"):
    from tests.experiments.user_chain_experiments import Shots

    experiment = desk.build(Shots)
    experiment.pair = experiment.array.add_target(pair)
    experiment.prepare()
    return experiment


@pytest.mark.parametrize(
    ("changes", "species"),
    [(RESPACED | FULL, [0, 1, 1, 1]), (TWO_SPECIES, [0, 2, 2, 1])],
    ids=["chain", "two species"],
)
def test_kernel_measures_refills_and_changes_target(make_desk, changes, species):
    desk = make_desk(changes)
    experiment = prepare_shots(desk)
    with experiment.array:
        experiment.run_science()
    experiment.array.close()
    assert experiment.results == [True, True, 3, species, True, True, 2, True, True]
    assert experiment.array.occupancy.dtype == {1: bool, 2: np.uint8}[max(species)]
    with desk.log() as log:
        exposures = max(species)
        assert log.measurements["on_target"][exposures - 1 :: exposures].tolist() == [3, 2]
        assert (log.measurements["frame"][:exposures] >= 0).all()


def test_chain_stays_on_when_idle_loses_atoms_on_pause_and_warns_on_park(make_desk, caplog):
    desk = make_desk(CHAIN)
    experiment = prepare_shots(desk)
    with experiment.array:
        experiment.assemble()
    assert not experiment.array.apparatus.virtual_lab.is_off and "switched off" not in caplog.text
    with experiment.array:
        experiment.continue_shot()
    assert experiment.results == [True, *ATOMS_LOST_RESULTS] and "given up" in caplog.text

    park = desk.build("pca_park.py")
    park.prepare()
    park.run()
    park.analyze()
    assert desk.core.bench.world.is_off and "the AOD cools" in caplog.text


def test_chain_underflow_disables_outputs_and_warns(make_desk, caplog):
    desk = make_desk(CHAIN)
    experiment = prepare_shots(desk)
    with experiment.array:
        desk.core.inject_fault(stall_s=1.0)
        experiment.assemble()
        assert experiment.array.apparatus.virtual_lab.is_off and "the AOD cools" in caplog.text
        experiment.continue_shot()
    assert experiment.results == [False, *ATOMS_LOST_RESULTS]


@pytest.mark.skipif(not find_spec("spcm"), reason="spcm is not installed")
@pytest.mark.parametrize("has_false_positive", [False, True])
def test_awg_output_shutdown_is_not_counted_as_atom_loss(make_desk, has_false_positive):
    desk = make_desk(CHAIN | {"rf.backend": "spectrum", "traps.columns": 5, "traps.loading_probability": 1})
    experiment = prepare_shots(desk)
    with experiment.array:
        experiment.assemble()
        desk.devices.get("pca_spectrum").dark()
        camera = experiment.array.cycles.camera

        def read_one_image(*arguments, **options):
            del camera.read_image
            (detection,) = camera.read_image(*arguments, **options)
            occupancy = detection.occupancy.copy()
            occupancy.flat[1] = has_false_positive
            return [replace(detection, occupancy=occupancy)]

        camera.read_image = read_one_image
        experiment.continue_shot()
    assert experiment.results == [True, *ATOMS_LOST_RESULTS]


def test_comb_load_error_fails_one_cycle(make_desk):
    desk = make_desk(CHAIN)
    experiment = desk.prepare(REARRANGE, cycles=3, ideal=True, mode="refill")
    player = experiment.array.apparatus.player

    def fail_once(program):
        del player.load
        raise ControllerFault("the AWG hangs.")

    player.load = fail_once
    experiment.run()
    with desk.log() as log:
        assert log.cycles["outcome"].tolist() == [Outcome.FAILED, 0, 0]
        assert b"the comb could not be lit: the AWG hangs" in log.cycles["reason"][0]


def test_chain_rejects_planner_benchmark_and_incompatible_target(make_desk):
    desk = make_desk(RESPACED)
    with pytest.raises(InputError, match="only one way to sort it"):
        desk.prepare("pca_benchmark_planners.py")
    with pytest.raises(InputError, match="other spacings"):
        desk.prepare(REARRANGE, more_targets="1x5")


def test_two_species_use_separate_lights_and_wait_for_readout(make_desk):
    desk = make_desk(TWO_SPECIES | {"sequence.readout_ms": 2})
    experiment = desk.prepare(REARRANGE, cycles=1, ideal=True)
    events = desk.core.record().events
    experiment.run()
    first, second, triggers = (
        extract_pulses(desk, events, name) for name in ("pca_image", "pca_image_second", "pca_camera_trigger")
    )
    assert set(first[:, 1]) == {5_000_000} and set(second[:, 1]) == {8_000_000}
    assert second[:, 0] - first[:, 0] == pytest.approx(10e6, abs=100)  # the longer exposure, and the readout
    with desk.log() as log:
        assert log.rounds["timeline_s"] == pytest.approx(1e-9 * triggers[:, 0], abs=1e-9)


def test_species_code_list_is_not_parsed_as_site_indices():
    from artiq_pca.experiments.target_table import build_cycle_target

    explicit_traps = {"traps.positions_um": [[0, 5 * k] for k in range(6)], "target.sites": [2, 3]}
    lab = load_lab(
        changes=explicit_traps | {"second_species.species": "Cs133", "traps.loading_probability": 0.3}
    )
    species_codes = [0, 0, 1, 2, 2, 1]
    assert build_cycle_target(lab, np.array(species_codes), None, 1).species.tolist() == species_codes


def test_custom_sequences_require_image_second_for_two_species(make_desk):
    from tests.experiments.user_chain_experiments import TWO_LIGHTS
    from tests.experiments.user_experiments import SLOW_LOADING

    changes = TWO_SPECIES | {"sequence.device": "mine"}
    with pytest.raises(InputError, match="no @kernel method image_second"):
        make_desk(changes, {"mine": SLOW_LOADING}).prepare(REARRANGE)
    desk = make_desk(changes, {"mine": TWO_LIGHTS})
    desk.run(REARRANGE, cycles=1, ideal=True)
    assert desk.results["pca.summary.truly_defect_free"] == 1


def test_two_chain_calibration_stores_both_species_for_next_run(make_desk, capsys):
    desk = make_desk(TWO_CHAINS | {"sequence.exposure_ms": 20})
    desk.run("pca_calibrate_imaging.py", frames=60)
    loading = [desk.results[f"pca.summary.{name}loading"] for name in ("", "second_")]
    assert np.allclose(loading, 0.5, atol=0.2)
    desk.run(REARRANGE, cycles=2, ideal=True)
    assert "Calibration of species 2: dataset pca.virtual.second_calibration" in capsys.readouterr().out
    assert desk.results["pca.summary.truly_defect_free"] == 2


def test_two_chain_kernels_compile(make_desk):
    desk = make_desk(TWO_CHAINS | {"rf.backend": "spectrum-samples"}, compile_only=True)
    experiment = prepare_shots(desk, "2x1")
    sequencer = experiment.array.apparatus.sequencer
    for kernel in (experiment.run_science, sequencer.enter_idle_state):
        assert desk.core.compile(kernel, (), {})[1].startswith(b"\x7fELF")
