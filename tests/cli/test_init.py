from pathlib import Path

from artiq_pca import load_lab

CHECKOUT = Path(__file__).parents[2]


def test_init_creates_master_directory(command, tmp_path):
    master_directory = tmp_path / "new lab"
    assert command("init", master_directory, "--array", "13x13", "--target", "8x8")[0] == 0
    assert load_lab(master_directory / "lab.toml").traps.shape == (13, 13)
    shipped = [CHECKOUT / "device_db.py", *(CHECKOUT / "repository").rglob("*.py")]
    assert len(shipped) > 5
    for source in shipped:
        assert (master_directory / source.relative_to(CHECKOUT)).read_text("utf-8") == source.read_text(
            "utf-8"
        )


def test_init_preserves_existing_files(command, tmp_path):
    for name in ("lab.toml", "device_db.py"):
        (tmp_path / name).write_text("# mine")
    status, out, _ = command("init", tmp_path, "--repository", "experiments")
    assert status == 0 and out.count("kept (yours)") == 2
    assert {(tmp_path / name).read_text() for name in ("lab.toml", "device_db.py")} == {"# mine"}
    assert list((tmp_path / "experiments").rglob("*.py"))


def test_init_prints_missing_device_db_entries(command, tmp_path):
    (tmp_path / "device_db.py").write_text("device_db = {}\n")
    entries = command("init", tmp_path)[1].split("\n\n")[-1]
    assert "pca_camera" in entries and entries in (CHECKOUT / "docs" / "dashboard.md").read_text("utf-8")
    (tmp_path / "device_db.py").write_text(f"device_db = {{}}\n{entries}")
    assert "pca_camera" not in command("init", tmp_path)[1]


def test_init_writes_nothing_into_a_bare_repository(command, tmp_path):
    bare = tmp_path / "repository"
    for name in ("objects", "refs"):
        (bare / name).mkdir(parents=True)
    (bare / "HEAD").write_text("ref: refs/heads/main\n")
    for repository in ("repository", "repository/experiments"):
        status, _, error = command("init", tmp_path, "--repository", repository)
        assert status == 2 and "bare git repository" in error and "clone" in error
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["HEAD"]


def test_init_does_not_shadow_committed_lab_and_prints_next_steps(command, tmp_path):
    (tmp_path / "repository" / ".git").mkdir(parents=True)
    (tmp_path / "repository" / "lab.toml").write_text("# mine")
    status, out, _ = command("init", tmp_path)
    assert status == 0 and not (tmp_path / "lab.toml").exists()
    assert "commit the new files" in out and "idle_kernel" not in out
    assert "config write -f idle_kernel" in command("init", tmp_path / "other", "--backend", "urukul")[1]


def test_check_lists_rf_limits_unset_by_init(command, tmp_path):
    command("init", tmp_path, "--lab-only", "--backend", "spectrum", "--array", "6x6", "--target", "3x3")
    status, out, _ = command("check", "--config", tmp_path / "lab.toml", "--shots", "1")
    assert status == 0 and "Real hardware plays no RF" in out and "aod.rows.max_power" in out
