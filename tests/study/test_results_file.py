import csv
import re
from pathlib import Path

import pytest

import artiq_pca
from artiq_pca.study import collect, sweep
from artiq_pca.study.results_file import ResultsFile

TASKS = sweep(targets=["4x4"], arrays=[(6, 6)])


def collect_totals(path, loads, tasks=TASKS):
    return [result.totals for result in collect(tasks, loads, path, workers=1)]


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_collect_reuses_stored_batches_and_appends_missing(tmp_path):
    path = tmp_path / "r\N{LATIN SMALL LETTER E WITH ACUTE}sults 1.csv"
    for loads in (100, 300, 600, 600, 300, 270):
        assert collect_totals(path, loads) == collect_totals(tmp_path / f"{loads}.csv", loads)
    ranges = [(int(row["first"]), int(row["loads"])) for row in read_rows(path)]
    assert ranges == [(0, 100), (100, 150), (250, 50), (300, 200), (500, 100), (250, 20)]


def test_truncated_file_resumes_to_same_totals(tmp_path, caplog):
    path = tmp_path / "s.csv"
    expected = collect_totals(path, 260)
    content = path.read_bytes()
    last = content.rindex(b"\n", 0, -1) + 1
    for end in (last + 3, content.rindex(b"compression"), len(content) - 12, len(content) - 2):
        path.write_bytes(content[:end])
        assert collect_totals(path, 260) == expected
        assert path.read_bytes() == content[:end] + b"\n" + content[last:]
    assert "1 cut-off or edited" in caplog.text


def test_duplicate_overlapping_and_edited_lines_are_ignored(tmp_path):
    first_path = tmp_path / "one.csv"
    second_path = tmp_path / "other.csv"
    collect_totals(first_path, 270), collect_totals(second_path, 100), collect_totals(second_path, 290)
    edited = first_path.read_bytes().replace(b",0,250,", b",0,249,")
    assert edited != first_path.read_bytes()
    first_path.write_bytes(edited + second_path.read_bytes() * 2)
    assert collect_totals(first_path, 300) == collect_totals(tmp_path / "fresh.csv", 300)
    assert (read_rows(first_path)[-1]["first"], read_rows(first_path)[-1]["loads"]) == ("290", "10")


def test_results_file_accepts_crlf_and_byte_order_mark(tmp_path):
    path = tmp_path / "s.csv"
    expected = collect_totals(path, 20)
    path.write_bytes(saved := b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    assert collect_totals(path, 20) == expected
    assert path.read_bytes() == saved


def test_different_tasks_have_separate_totals(tmp_path):
    target = tmp_path / "target.txt"
    path = tmp_path / "s.csv"
    for index, (pattern_row, seed, t1_us) in enumerate(
        [("11", 0, 35), ("111", 0, 35), ("11", 1, 35), ("11", 0, 9)]
    ):
        target.write_text(f"{pattern_row}\n{pattern_row}\n")
        tasks = sweep(targets=[str(target)], arrays=[(5, 5)], seed=seed, t1_us=[t1_us])
        assert collect_totals(path, 20, tasks) == collect_totals(tmp_path / f"{index}.csv", 20, tasks)
    assert len({row["task"] for row in read_rows(path)}) == 4


def test_collect_rejects_results_of_modified_planner(tmp_path):
    def register_alias(planner):
        artiq_pca.register_planner("mine", lambda p: artiq_pca.plan(p.occupancy, p.target, planner).to_dict())

    register_alias("pca")
    tasks = sweep(targets=["4x4"], planners=["mine"])
    collect_totals(tmp_path / "s.csv", 20, tasks)
    register_alias("direct")
    with pytest.raises(artiq_pca.InputError, match="'mine' no longer makes the plans"):
        collect_totals(tmp_path / "s.csv", 40, tasks)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"planner,target\npca,4x4\n", "not a study's results file"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not a study's results file"),
        (b"artiq_pca_study_v2,planner\n", "format 2, newer"),
        (b"artiq_pca_study_v1;planner;target\n", "spreadsheet"),
    ],
)
def test_unrecognised_file_is_rejected_and_unmodified(command, tmp_path, content, cause):
    (tmp_path / "s.csv").write_bytes(content)
    status, _, err = command("study", "--output", tmp_path / "s.csv", "--workers", 1)
    assert status == 2
    assert cause in err
    assert (tmp_path / "s.csv").read_bytes() == content


@pytest.mark.parametrize(("name", "cause"), [("missing/s.csv", "Cannot write"), (".", "not a file")])
def test_unwritable_output_path_is_rejected(command, tmp_path, name, cause):
    status, _, err = command("study", "--output", tmp_path / name, "--workers", 1)
    assert status == 2
    assert cause in err


def test_user_text_is_escaped_in_csv(tmp_path, monkeypatch):
    def fail_planning(problem):
        raise artiq_pca.PlanningFailed('@SUM(1);=2\n+3;\'4, "\N{MICRO SIGN}s"')

    monkeypatch.chdir(tmp_path)
    Path("=1+1.txt").write_text("11\n11\n")
    artiq_pca.register_planner("-x", fail_planning)
    tasks = sweep(targets=["=1+1.txt"], planners=["-x"])
    path = tmp_path / "s.csv"
    fresh = collect_totals(path, 10, tasks)
    (row,) = read_rows(path)
    assert (row["planner"], row["target"]) == ("'-x", "'=1+1.txt")
    assert not any(re.search(r"(^|;)[=+\-@]", cell) for cell in row.values())
    assert collect_totals(path, 10, tasks) == fresh


def test_format_1_file_is_readable():
    stored = ResultsFile(Path(__file__).with_name("format-1.csv")).read(["te742bde2641df89e03af"])
    batch = stored["te742bde2641df89e03af", 0][20]
    assert (batch.loads, batch.too_few, batch.sums["time_ns"], batch.sums["compression.captures"]) == (
        20,
        7,
        12690000,
        54,
    )
