"""The `accept` command, which merges a proposal into lab.toml."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from artiq_pca import load_lab
from artiq_pca.cli.main import main

LAB = """\
# Our own notes
[timing]
t1_us = 35.0  # from the thesis
speed_um_per_ms = 100.0

[traps]  # the SLM
rows = 30
"""


@pytest.fixture
def lab_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.toml").write_bytes(LAB.replace("\n", "\r\n").encode())
    (tmp_path / "result.toml").write_text("[timing]\nt1_us = 50.0\nt2_us = 41.0\n[rf.core]\nevent_ns = 800\n")
    return tmp_path


def test_accept_prints_diff_and_preserves_comments_and_backup(command, lab_directory):
    before = (lab_directory / "lab.toml").read_bytes()
    status, out, _ = command("accept", "result.toml")
    assert status == 0 and "-t1_us = 35.0" in out and "+t1_us = 50.0" in out and "-speed_um_per_ms" in out
    lab = load_lab("lab.toml")
    after = (lab_directory / "lab.toml").read_bytes()
    assert (lab.t1_us, lab.t2_us, lab.rf.core.event_ns) == (50, 41, 800)
    assert all(comment in after for comment in (b"# Our own notes\r\n", b"# from the thesis", b"# the SLM"))
    assert (lab_directory / "lab.toml.old-1").read_bytes() == before
    assert "unchanged" in command("accept", "result.toml")[1]
    (lab_directory / "result.toml").write_text('[cycle]\nplanner = "auto"\n')
    assert command("accept", "result.toml")[0] == 0
    assert [(lab_directory / f"lab.toml.old-{n}").read_bytes() for n in (1, 2)] == [before, after]


@pytest.mark.parametrize(
    ("proposal", "flags", "status", "message"),
    [
        ("[timing]\nt1_us = 50\n", ["--dry-run"], 0, "+t1_us = 50"),
        ("[timing]\nt1_us = 5e-5\n", [], 2, "microseconds"),
        ("[timing]\nt3_us = 5\n", [], 2, "not a setting"),
        ("[traps.rows]\nx = 5\n", [], 2, "not a table"),
        ("# nothing\n", [], 2, "proposes no setting"),
        ("t1 = \n", [], 2, "result.toml: not valid TOML"),
        (
            "# Proposed by Scan, RID 1, in the virtual lab.\n[timing]\nt1_us = 50\n",
            [],
            2,
            "--allow-simulated",
        ),
        pytest.param("a." * 900 + "a = 1", [], 2, "nested too deeply", id="dotted key"),
        pytest.param('"' + "a." * 900 + 'a" = 1', [], 2, "nested too deeply", id="quoted key"),
        pytest.param("a = " + "[" * 99 + "]" * 99, [], 2, "nested too deeply", id="lists"),
        pytest.param("".join(f"k{i}=1\n" for i in range(3000)), [], 2, "3000 keys", id="keys"),
        pytest.param("".join(f"[k{i}]\n" for i in range(3000)), [], 2, "3000 keys", id="tables"),
        pytest.param("".join(f"k{i}=1\n" for i in range(60)), [], 2, "first 50 errors", id="errors"),
        pytest.param("name = 0x" + "f" * 5000, [], 2, "20000 bits", id="integer"),
    ],
)
def test_dry_run_or_invalid_proposal_writes_nothing(command, lab_directory, proposal, flags, status, message):
    (lab_directory / "result.toml").write_text(proposal)
    before = {path: path.read_bytes() for path in lab_directory.iterdir()}
    actual_status, out, err = command("accept", "result.toml", *flags)
    assert actual_status == status and message in out + err
    assert {path: path.read_bytes() for path in lab_directory.iterdir()} == before


def test_simulated_result_is_accepted_with_flag(command, lab_directory):
    (lab_directory / "result.toml").write_text(
        "# Fitted to a run, in the virtual lab.\n[timing]\nt1_us = 50\n"
    )
    assert command("accept", "result.toml", "--allow-simulated")[0] == 0
    assert load_lab("lab.toml").t1_us == 50


@pytest.mark.parametrize(
    ("encoding", "prefix", "comment"),
    [
        ("utf-8", "", "5 µm"),
        ("utf-8", "\ufeff", "5 µm"),
        ("utf-16-le", "\ufeff", "5 µm"),
        ("utf-16-be", "\ufeff", "5 µm"),
        ("utf-32-be", "\ufeff", "5 µm"),
        ("cp1252", "", "5 µm at 20 °C"),
        ("cp1251", "", "шаг решётки"),
        ("shift_jis", "", "格子の間隔、表"),
    ],
)
@pytest.mark.parametrize("suffix", ["", "\r\n", "\n\x1a"])
def test_only_the_bytes_of_the_value_change(command, lab_directory, encoding, prefix, comment, suffix):
    text = f"{prefix}# {comment}\r\n[timing]\nt1_us = 35.0  # {comment}\r\n\nt2_us = 30.0{suffix}"
    (lab_directory / "lab.toml").write_bytes(text.encode(encoding))
    (lab_directory / "result.toml").write_text("timing.t1_us = 40.0")
    assert command("accept", "result.toml")[0] == 0
    assert (lab_directory / "lab.toml").read_bytes() == text.replace("35.0", "40.0").encode(encoding)


@pytest.mark.parametrize(
    "text",
    [
        "timing.t1_us = 35.0\nrf.backend = 'phaser'\ntraps.rows = 30",
        "rf = {backend = 'phaser'}\ntraps.rows = 30\n",
        "rf.backend = 'phaser'\nname = 'a'\nrf.core.lanes = 8\n[traps]\nrows = 30\n",
    ],
)
def test_dotted_keys_and_inline_tables_are_amended(command, lab_directory, text):
    (lab_directory / "lab.toml").write_text(text)
    assert command("accept", "result.toml")[0] == 0
    lab = load_lab("lab.toml")
    assert (lab.t1_us, lab.t2_us, lab.rf.core.event_ns, lab.rf.backend) == (50, 41, 800, "phaser")


@pytest.mark.skipif(os.name == "nt", reason="needs symlinks and POSIX permissions")
def test_symlinks_permissions_and_other_files_are_preserved(command, lab_directory):
    (lab_directory / "lab.toml").chmod(0o640)
    (lab_directory / "link.toml").symlink_to("lab.toml")
    (lab_directory / "lab.toml.old-1").symlink_to("absent")
    (lab_directory / "lab.toml.new").write_text("draft")
    names = set(os.listdir(lab_directory))
    assert command("accept", "result.toml", "--config", "link.toml")[0] == 0
    assert set(os.listdir(lab_directory)) == names | {"lab.toml.old-2"}
    assert (lab_directory / "link.toml").is_symlink()
    assert (lab_directory / "lab.toml.new").read_text() == "draft"
    assert load_lab("lab.toml").t1_us == 50
    for name in ("lab.toml", "lab.toml.old-2"):
        assert stat.S_IMODE((lab_directory / name).stat().st_mode) == 0o640


def test_hard_linked_file_is_rejected(command, lab_directory):
    os.link(lab_directory / "lab.toml", lab_directory / "other.toml")
    status, _, error = command("accept", "result.toml")
    assert status == 2 and "2 hard links" in error


def test_failed_rename_leaves_the_directory_unchanged(command, lab_directory, monkeypatch):
    def fail_rename(source, destination):
        raise PermissionError(13, "Access is denied", str(destination))

    monkeypatch.setattr(os, "replace", fail_rename)
    before = {path: path.read_bytes() for path in lab_directory.iterdir()}
    assert command("accept", "result.toml")[0] == 2
    assert {path: path.read_bytes() for path in lab_directory.iterdir()} == before


def test_concurrent_commands_lose_no_update(lab_directory):
    changes = {"per_transfer": 0.01, "per_site": 0.02, "per_image": 0.03, "lifetime_s": 4.0}
    for key, value in changes.items():
        (lab_directory / f"{key}.toml").write_text(f"losses.{key} = {value}")
    with ThreadPoolExecutor(len(changes)) as executor:
        assert set(executor.map(lambda key: main(["accept", f"{key}.toml"]), changes)) == {0}
    assert {key: getattr(load_lab("lab.toml").losses, key) for key in changes} == changes
    assert len({path.read_bytes() for path in lab_directory.glob("lab.toml.old-*")}) == len(changes)
