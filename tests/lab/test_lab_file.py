import json
import tomllib

import numpy as np
import pydantic
import pytest

from artiq_pca import InputError, load_lab
from artiq_pca.lab.loading import parse_lab_dict
from artiq_pca.lab.toml_writer import amend_toml, format_lab_toml


@pytest.fixture
def lab_file(tmp_path):
    def write_file(text, encoding="utf-8"):
        path = tmp_path / "Labor f\u00fcr Atome" / "lab.toml"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return write_file


def test_default_lab_has_20x20_target_in_30x30_array():
    lab = load_lab()
    target, clear = lab.target_grids()
    assert target.shape == (30, 30)
    assert target[5:25, 5:25].all() and target.sum() == 400 and not clear.any()
    assert (lab.t1_us, lab.t2_us, lab.traps.loading_probability) == (35, 30, 0.5)


def test_lab_is_immutable():
    with pytest.raises(pydantic.ValidationError):
        load_lab().timing.t1_us = 1


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"timing.speed_um_per_ms": 75.0, "traps.dead": [[0, 1]]},
        {"name": 'A "name"\n[timing]\nt1_us = 1 \\ \x7f \u00e9 \U0001f600', "target.pattern": ["101", "1x1"]},
    ],
)
def test_lab_round_trips_through_toml_and_json(lab_file, changes):
    lab = load_lab(changes=changes)
    assert load_lab(lab_file(format_lab_toml(lab))).to_dict() == lab.to_dict()
    assert parse_lab_dict(json.loads(json.dumps(lab.to_dict()))).to_dict() == lab.to_dict()


def test_default_toml_lists_every_key():
    def get_key_tree(table):
        return {key: get_key_tree(value) if isinstance(value, dict) else None for key, value in table.items()}

    lines = format_lab_toml(load_lab()).splitlines()
    uncommented = "\n".join(line.removeprefix("# ") for line in lines)
    assert get_key_tree(tomllib.loads(uncommented)) == get_key_tree(load_lab().to_dict())


def test_t2_is_computed_from_speed_and_pitch(lab_file):
    path = lab_file("[traps]\nrow_pitch_um = 2\ncolumn_pitch_um = 4\n[timing]\nspeed_um_per_ms = 80")
    assert load_lab(path).t2_us == pytest.approx(50)
    assert load_lab(path, {"timing.t2_us": 20}).t2_us == 20


def test_frequencies_follow_uneven_spacing_and_mirrored_axis():
    lab = load_lab(
        changes={
            "traps.rows": 3,
            "traps.columns": 3,
            "traps.row_positions_um": [0, 2, 8],
            "aod.columns.step_mhz": -2,
            "target.pattern": "1x1",
        }
    )
    assert lab.get_line_frequencies_hz(0) / 1e6 == pytest.approx([98.5, 99, 99.5, 101, 102.5])
    assert lab.get_line_frequencies_hz(1) / 1e6 == pytest.approx([104, 102, 100, 98, 96])


def test_referenced_files_are_resolved_relative_to_lab_and_inlined(lab_file):
    path = lab_file('[traps]\nrows = 2\ncolumns = 3\nmask = "mask.txt"\n[target]\npattern = "target.txt"')
    (path.parent / "mask.txt").write_text("110\n111\n")
    (path.parent / "target.txt").write_text("010\n011\n")
    lab = parse_lab_dict(load_lab(path).to_dict())
    assert np.array_equal(lab.traps.grid(), [[1, 1, 0], [1, 1, 1]])
    assert np.array_equal(lab.target_grids()[0], [[0, 1, 0], [0, 1, 1]])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_load_lab_accepts_windows_encodings(lab_file, encoding):
    lab = load_lab(lab_file('name = "\u00e9"\r\n[timing]\r\nt1_us = 20 # \u00b5s\r\n', encoding))
    assert (lab.name, lab.t1_us) == ("\u00e9", 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[traps]\ncolums = 3", "traps.colums is not a setting. Did you mean 'columns'"),
        ("[timings]\nt1_us = 3", "Did you mean 'timing'"),
        ("[timing]\nt1 = 35", "Did you mean 't1_us', in microseconds"),
        ("[timing]\nt1_s = 35e-6", "Did you mean 't1_us', in microseconds"),
        ("t1_us = 35", "Did you mean 'timing.t1_us'"),
        ("[timing]\nt1_us = 35e6", "t1_us = 35000000.0.*microseconds"),
        ("[timing]\nt1_us = 35e-6", "t1_us = 3.5e-05.*microseconds"),
        ('[timing]\nt1_us = "35 s"', "t1_us = '35 s'.*microseconds"),
        ("[timing]\nt1_us = 35,5", "t1_us = 35,5.*decimals with a point"),
        ("[timing]\nt1_us = nan", "t1_us = nan"),
        ("[timing]\nt2_us = 30\nspeed_um_per_ms = 100", "Remove one"),
        ("[aod.rows]\ncentre_mhz = 1e-4", "centre_mhz = 0.0001.*MHz"),
        ("[aod.rows]\ncentre_mhz = 100e6", "centre_mhz = 100000000.0.*MHz"),
        ("[aod.rows]\ncentre_mhz = 130", "band is 80 to 120 MHz"),
        ("[aod.rows]\nstep_mhz = 2", "71 to 129 MHz.*band is 80 to 120 MHz"),
        ("[aod.rows]\nstep_mhz = 0", "all rise or all fall"),
        ("[aod.rows]\nfrequencies_mhz = [99, 100]", "2 values.*30 rows"),
        ("[traps]\nloading_probability = 50", "loading_probability = 50"),
        ("[traps]\nrows = true", "rows = true"),
        ("[traps]\nrows = 100000", "rows = 100000.*512"),
        ("[traps]\nrows = 10", "20x20 target does not fit"),
        ("[traps]\ndead = [[30, 0]]", r"\[30, 0\] is outside"),
        ('[traps]\nmask = ["11"]', "mask has 1 rows"),
        ('[camera]\ncalibration_file = "C:\\Users\\x.json"', "forward slashes"),
        ("timing = 3", r"Write \[timing\]"),
        ("format_version = 2\nnew_key = 1", "Upgrade artiq-pca"),
    ],
)
def test_invalid_setting_is_reported_with_hint(lab_file, text, message):
    with pytest.raises(InputError, match=rf"(?s)lab\.toml: .*{message}"):
        load_lab(lab_file(text))


def test_amend_toml_adds_blank_line_after_new_table():
    text = "[rf]\nbackend = 'ideal'\n\n[losses]\nper_site = 0\n[log]\n"
    assert amend_toml(text, {"rf.core.lanes": 4}) == text.replace(
        "[losses]", "[rf.core]\nlanes = 4\n\n[losses]"
    )
