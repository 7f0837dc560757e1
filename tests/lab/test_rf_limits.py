"""Real hardware needs the AOD's limits from the lab file. No file that the package writes supplies them."""

from argparse import Namespace

import pytest

from artiq_pca import load_lab
from artiq_pca.errors import InputError
from artiq_pca.lab.examples import EXAMPLES
from artiq_pca.lab.rf_limits import find_unstated_rf_keys, require_rf_limits
from artiq_pca.lab.toml_writer import format_lab_toml

# Each value equals its default, so the tests depend only on whether it is set.
AXIS_LIMITS = {"band_min_mhz": 80, "band_max_mhz": 120, "centre_mhz": 100, "step_mhz": 1, "max_power": 1}
RF_LIMITS = {f"aod.{axis}.{key}": value for axis in ("rows", "columns") for key, value in AXIS_LIMITS.items()}


def write_and_load_lab(lab, directory, all_keys):
    path = directory / "lab.toml"
    path.write_text(format_lab_toml(lab, all_keys=all_keys), "utf-8")
    return load_lab(path)


@pytest.mark.parametrize("all_keys", [False, True])
@pytest.mark.parametrize("example", EXAMPLES)
def test_unedited_example_is_rejected(tmp_path, example, all_keys):
    lab = write_and_load_lab(load_lab(changes=EXAMPLES[example]()), tmp_path, all_keys)
    with pytest.raises(InputError, match=r"aod\.rows\.band_min_mhz.*aod\.columns\.max_power"):
        require_rf_limits(lab)


@pytest.mark.parametrize("key", RF_LIMITS)
def test_each_limit_key_is_required(key):
    changes = {name: value for name, value in RF_LIMITS.items() if name != key}
    assert find_unstated_rf_keys(load_lab(changes=changes)) == [key]


@pytest.mark.parametrize("all_keys", [False, True])
def test_explicit_limits_survive_copies_and_are_inherited_by_other_aods(tmp_path, all_keys):
    lab = load_lab(changes=RF_LIMITS | {"aod.count": 2}).replace({"timing.t1_us": 20})
    assert not find_unstated_rf_keys(write_and_load_lab(lab, tmp_path, all_keys))
    assert not find_unstated_rf_keys(lab.setup.aods[1].lab)


def test_second_aod_limits_do_not_apply_to_other_aods():
    changes = {key.replace("aod.", "aod.second."): value for key, value in RF_LIMITS.items()}
    unstated_keys = find_unstated_rf_keys(load_lab(changes=changes | {"aod.count": 3}))
    assert {key.rsplit(".", 2)[0] for key in unstated_keys} == {"aod", "aod.third"}


def test_frequency_list_replaces_centre_and_step():
    changes = {
        key: value for key, value in RF_LIMITS.items() if not key.startswith(("aod.rows.c", "aod.rows.s"))
    }
    changes["aod.rows.frequencies_mhz"] = list(range(85, 115))
    assert not find_unstated_rf_keys(load_lab(changes=changes))


def test_controller_rejects_real_card_without_limits(tmp_path):
    pytest.importorskip("sipyco")
    from artiq_pca.controllers.aqctl_pca_spectrum import create_awg_service

    path = tmp_path / "lab.toml"
    path.write_text('rf.backend = "spectrum"')
    with pytest.raises(InputError, match="max_power"):
        create_awg_service(Namespace(config=path, simulation=False))
