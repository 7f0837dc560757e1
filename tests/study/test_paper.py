import json
import math

import pytest
from PIL import Image

pytest.importorskip("matplotlib")


def test_quick_mode_reproduces_paper(command, tmp_path):
    arguments = ("paper", "--quick", "--loads", 40, "--workers", 1, "--output", tmp_path / "new" / "paper")
    status, out, _ = command(*arguments, "--json")
    assert status == 0
    document = json.loads(out)

    assert len(document["power_laws"]) == 9
    for fit in document["power_laws"]:
        assert fit["ours"][0] == pytest.approx(fit["paper"][0], rel=0.2)
        assert fit["free"][1] == pytest.approx(fit["paper"][1], abs=0.2)
        if fit["stage"] == "compression":
            assert fit["with_constant"][0] == pytest.approx(fit["paper"][0], rel=0.08)
    assert {fit["sites"] for fit in document["decays"]} == {196, 484, 1024}
    for fit in document["decays"]:
        simulated, published_value = (fit[key][0] * math.exp(-1.5 * fit[key][1]) for key in ("ours", "paper"))
        assert simulated == pytest.approx(published_value, rel=0.2)
    published = [row for row in document["times"] if row["published_ms"]]
    assert sorted(row["published_ms"] for row in published) == [5.8, 7.6, 14, 14, 27, 37, 58]
    for row in published:
        assert row["saturated_ms"] == pytest.approx(
            row["published_ms"], rel=0.12 if row["planner"] == "pca" else 0.35
        )
    simulated = {
        row["kind"]: row["saturated_ms"] for row in document["times"][::-1] if row["planner"] == "pca"
    }
    assert simulated["T* played"] < simulated["T played, four AODs"] < 0.3 * simulated["T"]
    assert simulated["T* played"] == pytest.approx(5.8, rel=0.15)
    assert {(row["planner"], row["reservoir"]) for row in document["totals"]} >= {("two-pass", "saturated")}
    assert len(document["plots"]) == 4
    for plot in document["plots"]:
        with Image.open(plot) as image:
            assert image.convert("L").getextrema() == (0, 255)

    # Deleting one planner's file reruns only that planner, and the plots are drawn again.
    files = {path: path.read_bytes() for path in (tmp_path / "new" / "paper").glob("*.csv")}
    (tmp_path / "new" / "paper" / "tetris.csv").unlink()
    status, out, _ = command(*arguments)
    assert status == 0
    assert files == {path: path.read_bytes() for path in files}
    assert "2.887 N^0.5" in out
    assert f"{sum(result['too_few'] for result in document['results'])} had too few atoms" in out


def test_paper_command_does_not_overwrite_user_image(command, tmp_path):
    Image.new("L", (2, 2)).save(tmp_path / "paper-decay.png")
    status, _, err = command("paper", "--quick", "--output", tmp_path)
    assert status == 2
    assert "paper-decay.png exists" in err
    assert [path.name for path in tmp_path.iterdir()] == ["paper-decay.png"]
