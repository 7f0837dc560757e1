"""A core.reset() in user code discards queued events on every back end, and switches Phaser off."""

import pytest

from artiq_pca.cycle.records import Outcome
from tests.cycle.labs import CHAIN
from tests.experiments.test_kernel import REARRANGE, select_backend

pytestmark = pytest.mark.artiq
pytest.importorskip("ndscan")

COARSE_STEPS = {"rf.staircase.min_site_steps": 8}  # which Urukul can play
SHORT_CHAIN = (
    CHAIN | COARSE_STEPS | {"traps.columns": 5, "traps.loading_probability": 0.9, "timing.t2_us": 150.0}
)
STATIC = COARSE_STEPS | {"traps.rows": 4, "traps.columns": 4, "target.pattern": "2x2"}


def select_fragment(name):
    return {"sequence.fragment": f"tests.experiments.resetting_sequences.ResetIn{name}"}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, method) for name in ("urukul", "phaser", "spectrum") for method in ("Setup", "Off")),
        *((name, method) for name in ("urukul", "spectrum") for method in ("Load", "Image")),
    ],
)
def test_reset_in_sequences_preserves_comb(make_desk, name, method):
    desk = make_desk(SHORT_CHAIN | select_backend(name) | select_fragment(method))
    experiment = desk.run(REARRANGE, cycles=2, ideal=True)
    assert desk.results["pca.summary.truly_defect_free"] == 2
    assert not experiment.array.apparatus.virtual_lab.is_off


@pytest.mark.parametrize(("name", "method"), [("phaser", "Setup"), ("phaser", "Image"), ("urukul", "Image")])
def test_reset_in_sequences_preserves_moves(make_desk, name, method):
    desk = make_desk(STATIC | select_backend(name) | select_fragment(method))
    experiment = desk.run(REARRANGE, cycles=2, ideal=True)
    assert desk.results["pca.summary.truly_defect_free"] == 2
    assert experiment.array.apparatus.virtual_lab.is_off
    with desk.log() as log:
        assert log.rounds["played_us"].any()


def test_reset_in_off_does_not_cancel_parking(make_desk):
    desk = make_desk(STATIC | select_backend("urukul") | select_fragment("Off"))
    experiment = desk.prepare(REARRANGE, cycles=2, ideal=True)
    desk.core.inject_fault(error=ValueError("injected"))
    with pytest.raises(ValueError, match="injected"):
        experiment.run()
    assert experiment.array.apparatus.virtual_lab.is_off


def test_phaser_chain_reset_in_load_fails_with_cause(make_desk):
    desk = make_desk(SHORT_CHAIN | select_backend("phaser") | select_fragment("Load"))
    desk.run(REARRANGE, cycles=1, ideal=True)
    with desk.log() as log:
        assert log.cycles["outcome"].tolist() == [Outcome.FAILED]
        assert b"core.reset()" in log.cycles["reason"][0]


@pytest.mark.parametrize(("name", "atom_count"), [("phaser", -1), ("urukul", 4)])
def test_image_after_reset_is_bad_only_if_tones_are_off(make_desk, name, atom_count):
    from tests.experiments.resetting_sequences import ResetBeforeMeasure

    desk = make_desk(SHORT_CHAIN | select_backend(name))
    experiment = desk.run(ResetBeforeMeasure)
    assert experiment.results == [True, atom_count, True, 4]
    with desk.log() as log:
        assert (log.measurements["fault"] == b"").tolist() == [atom_count >= 0, True]


def test_phaser_chain_with_custom_sequences_compiles(make_desk):
    desk = make_desk(SHORT_CHAIN | select_backend("phaser") | select_fragment("Setup"), compile_only=True)
    experiment = desk.prepare(REARRANGE)
    sequencer = experiment.array.apparatus.sequencer
    with sequencer.sequences.enter_host_setup():
        for kernel in (experiment.run_cycles, sequencer.enter_idle_state):
            assert desk.core.compile(kernel, (), {})[1].startswith(b"\x7fELF")
