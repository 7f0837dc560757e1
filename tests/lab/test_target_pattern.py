import numpy as np
import pytest

from artiq_pca import InputError, load_lab


def create_lab(pattern, rows, columns, **changes):
    changes = {key.replace("_", ".", 1): value for key, value in changes.items()}
    return load_lab(None, {"target.pattern": pattern, "traps.rows": rows, "traps.columns": columns} | changes)


def render_target(*arguments, **changes):
    target, clear = create_lab(*arguments, **changes).target_grids()
    return ["".join(row) for row in np.select([target, clear], ["1", "x"], "0")]


@pytest.mark.parametrize(
    "expected",
    [
        ["00x1x00", "0x1x1x0", "01xxx10", "0x1x1x0", "00x1x00"],
        ["1x1x", "x1x1", "1x1x", "x1x1"],
        ["11xx11", "11xx11"],
        ["110000", "11x000", "0xxx00", "00xxx0", "000x11", "000011"],
        ["01x1x10"],
    ],
    ids=["ring", "checkerboard", "blocks", "diagonal blocks", "chain"],
)
def test_clear_inside_empties_convex_hull(expected):
    assert (
        render_target([row.replace("x", "0") for row in expected], len(expected), len(expected[0]))
        == expected
    )


def test_clear_none_and_all_select_expected_sites():
    assert render_target(["101x"], 1, 6, target_clear="none") == ["0101x0"]
    assert render_target(["101"], 1, 6, target_clear="all", traps_dead=[[0, 5]]) == ["x1x1x0"]


@pytest.mark.parametrize(("name", "neighbours"), [("checkerboard", 6), ("kagome", 4), ("honeycomb", 3)])
def test_named_lattices_have_expected_coordination_number(name, neighbours):
    sites = np.argwhere(create_lab(f"{name}:12x24", 12, 24).target_grids()[0])
    inner = sites[((sites >= (1, 2)) & (sites < (11, 22))).all(axis=1)]
    distances = np.linalg.norm((inner[:, None] - sites) * (3**0.5, 1), axis=2)
    assert set(np.isclose(distances, 2).sum(axis=1)) == {neighbours}


def test_ring_pattern_is_ellipse_boundary():
    assert render_target("ring:5x5", 5, 5, target_clear="none") == [
        "01110",
        "10001",
        "10001",
        "10001",
        "01110",
    ]


@pytest.mark.parametrize(
    ("pattern", "changes", "cause"),
    [
        (["11", "1"], {}, "Row 1 of the target pattern is '1'"),
        (["1?"], {}, r"Row 0 .* '1\?'"),
        ([], {}, "empty"),
        (["0x0"], {}, "no site that must hold an atom"),
        ("0x3", {}, "not a size"),
        ("5x3", {}, "5x3 target does not fit in the 4x4 array"),
        ("kagome:99999x99999", {}, "does not fit"),
        ("2x2", {"target_corner": (3, 0)}, r"corner at \[3, 0\] does not fit"),
        ("2x2", {"traps_dead": [[2, 1]]}, r"site \[2, 1\] has no working trap"),
        ("kagone:3x3", {}, "Did you mean 'kagome'"),
    ],
)
def test_invalid_pattern_is_rejected(pattern, changes, cause):
    with pytest.raises(InputError, match=cause):
        create_lab(pattern, 4, 4, **changes)
