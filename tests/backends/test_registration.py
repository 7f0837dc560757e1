"""Test back-end registration, using the external package that docs/adding-a-backend.md builds."""

import json
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest

from artiq_pca import InputError, load_lab
from artiq_pca.backend_registry import BUILT_IN
from artiq_pca.log.reader import LogReader
from artiq_pca.rf.devices import describe_device

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "adding-a-backend.md").read_text("utf-8")
SMALL = {"traps.rows": 8, "traps.columns": 8, "target.pattern": "4x4"}


@pytest.fixture
def python(tmp_path):
    """A function that runs a script with the documented package and lab.toml, and returns its stdout."""
    site = tmp_path / "site"
    (site / "comb_card").mkdir(parents=True)
    (site / "comb_card" / "__init__.py").touch()
    for name, source in re.findall(r"<!-- not run: (\S+\.py) -->\n```python\n(.*?)```", PAGE, re.DOTALL):
        (site / name).write_text(source)
    (dist_info := site / "comb_card-1.dist-info").mkdir()
    (dist_info / "METADATA").write_text("Metadata-Version: 2.1\nName: comb-card\nVersion: 1\n")
    (dist_info / "entry_points.txt").write_text(
        "[artiq_pca.backends]\ncomb-card = comb_card\nbroken = gone\n"
    )
    (tmp_path / "lab.toml").write_text(re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1])
    paths = os.pathsep.join(map(str, (site, ROOT, ROOT / "analysis")))

    def run_script(script):
        process = subprocess.run(
            [sys.executable, "-c", script],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": paths},
            capture_output=True,
            text=True,
        )
        assert process.returncode == 0, process.stderr
        return process.stdout

    return run_script


def test_external_backend_settings_are_validated_and_written_without_heavy_imports(python):
    output = python("""
import sys, artiq_pca
from artiq_pca.lab.toml_writer import format_lab_toml
lab = artiq_pca.load_lab("lab.toml")
assert lab.rf.comb_card.tones == lab.replace({"rf.backend": "ideal"}).rf.comb_card.tones == 6
assert "comb_card" not in artiq_pca.load_lab().to_dict()["rf"]
assert not {"artiq", "numba", "spcm", "comb_card.port"} & set(sys.modules)
print(format_lab_toml(lab))
for change in ({"rf.comb_card.tones": 9}, {"rf.comb_card.tone": 4}, {"rf.backend": "broken"}):
    try:
        lab.replace(change)
    except artiq_pca.InputError as error:
        print(error)
""")
    assert "[rf.comb_card]" in output and "The tones of each output." in output
    assert "[rf] comb_card.tones = 9: it should be less than or equal to 8" in output
    assert "[rf] comb_card.tone is not a setting. Did you mean 'tones'?" in output
    assert "'broken' cannot load gone.settings" in output


def test_external_backend_runs_and_log_opens_without_package(python, tmp_path):
    command_line = (
        "run --config lab.toml --array 8x8 --target 4x4 --cycles 2 --ideal --output log.hdf5 --json"
    )
    output = python(f"from artiq_pca.cli.main import main; main({command_line.split()})")
    assert json.loads(output)["defect_free"] == 2
    with LogReader(tmp_path / "log.hdf5") as log:
        assert log.lab.to_dict()["rf"]["comb_card"]["tones"] == 6
        with pytest.raises(InputError, match="'comb-card' is not installed"):
            describe_device(log.lab)


def test_external_backend_holds_chain_and_rejects_second_aod(python):
    output = python("""
import artiq_pca
from artiq_pca.realtime.multi_aod_player import create_lab_player
from artiq_pca.rf.compiler import Compiler
chain = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 6, "target.pattern": "1x2"}
assert Compiler(artiq_pca.load_lab("lab.toml", chain)).comb().rest.active.all()
for make in (Compiler, lambda lab: create_lab_player(lab, None)):
    try:
        make(artiq_pca.load_lab("lab.toml", {"aod.count": 2}))
    except artiq_pca.Unplayable as error:
        print(error)
""")
    assert output.count("2 AODs, but the comb-card back end has outputs for 1") == 2


@pytest.mark.artiq
def test_external_backend_port_compiles_and_moves_atoms_in_model(python):
    python(f"""
from artiq_pca import load_lab
from artiq_pca.rf.patterns import build_random_plan
from tests.realtime.crate import compile_kernel
from tests.realtime.kernels import Rig
from tests.sim.crate import create_device_manager
rig = Rig(load_lab("lab.toml", {SMALL}), create_device_manager())
assert compile_kernel(rig.core, rig.run_all_kernels).startswith(b"\\x7fELF")
rig.init()
plan = build_random_plan(rig.compiler, 0)
length_mu, program = rig.play(plan)
assert length_mu == round(1e3 * program.played_us) > 0
assert (rig.world.atoms == plan.final).all() and rig.world.is_off
""")


@pytest.mark.parametrize("change", [{"rf.backend": "urukl"}, {"rf.urukl.attenuation_db": 3}])
def test_misspelled_backend_name_is_rejected(change):
    with pytest.raises(InputError, match="urukul"):
        load_lab(changes=change)


@pytest.mark.parametrize("name", BUILT_IN)
def test_lab_survives_pickle_round_trip(name):
    lab = load_lab(changes={"rf.backend": name, "rf.phaser.tones": 9})
    assert pickle.loads(pickle.dumps(lab)) == lab


def test_shared_layers_contain_no_backend_name():
    names = re.compile(r"urukul|phaser|spectrum|ad9910|backends\.ideal|[=(] ?\"ideal\"", re.IGNORECASE)
    directories = [ROOT / "artiq_pca" / directory for directory in ("lab", "rf", "realtime", "sim")]
    files = [
        file for directory in directories for file in directory.rglob("*.py") if file.name != "examples.py"
    ]
    assert [file.name for file in files if names.search(file.read_text("utf-8"))] == []
