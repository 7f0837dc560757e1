"""Reduced example labs under a real master. The chain plays through the real AWG controller."""

import socket
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from artiq_pca.log.reader import LogReader
from tests.cycle.labs import RESPACED, TWO_SPECIES
from tests.experiments.harness import write_lab
from tests.experiments.master import LOOPBACK, Master, find_free_ports

pytestmark = pytest.mark.artiq

SAMPLES = {"rf.backend": "spectrum-samples", "traps.loading_probability": 0.9}


def add_awg_controller(master, lab_file):
    """Add the AWG controller, with a mock card, to device_db.py. Return a readiness predicate."""
    port = find_free_ports(1)[0]
    python = Path(sys.executable).as_posix()
    command = f"'{python}' -m artiq_pca.controllers.aqctl_pca_spectrum -p {{port}} --no-localhost-bind "
    command += f"--bind {{bind}} --simulation --config {lab_file}"
    entry = {"type": "controller", "host": LOOPBACK, "port": port, "command": command}
    with open(master.folder / "device_db.py", "a") as file:
        file.write(f"device_db['pca_spectrum'] = {entry!r}\n")

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, port)) == 0

    return is_listening


@pytest.mark.skipif(not find_spec("spcm"), reason="spcm is not installed")
def test_master_runs_awg_chain_and_four_aod_two_species_examples(tmp_path, monkeypatch):
    master = Master(tmp_path)
    write_lab(tmp_path / "lab.toml", RESPACED | SAMPLES)
    write_lab(tmp_path / "two.toml", TWO_SPECIES | {"aod.count": 4})
    device_db = tmp_path / "device_db.py"
    device_db.write_text(device_db.read_text().replace("real_time=True)", ")"))
    example = tmp_path / "repository" / "pca_example_lifetime.py"
    example.write_text(example.read_text().replace("[0.0, 1.0, 2.0, 4.0, 8.0] * 4", "[0.0, 0.1, 0.2]"))
    is_awg_listening = add_awg_controller(master, "lab.toml")
    # Such small labs run faster as plain Python than numba compiles them. The controller's samples do not.
    monkeypatch.setenv("ARTIQ_PCA_NO_NUMBA", "1")
    with master:
        monkeypatch.delenv("ARTIQ_PCA_NO_NUMBA")
        master.start_ctlmgr()
        species_rid = master.run("pca_rearrange.py", lab_file="two.toml", cycles=2, seed=1, ideal=True)
        master.wait_for(is_awg_listening, "the AWG controller")
        chain_rid = master.run(example.name)
        assert master.results(species_rid)["pca.summary.truly_defect_free"] == 2
        assert master.results(chain_rid)["pca.end_reason"] == "finished"
    with LogReader(master.find_result_file(chain_rid, ".hdf5")) as log:
        assert log.measurements["good"].all() and log.measurements["on_target"].max() == 4
