import json
from decimal import Decimal

import numpy as np
import pytest
from PIL import Image

from artiq_pca import InputError, load_lab

SHAPE = np.array([[1, 0, 0], [1, 1, 1]], bool)
PATTERN_ROWS = ("100", "111")


def create_lab(path, **traps):
    """Return a lab with the target file `path` and an explicit pitch. `traps` overrides its trap keys."""
    traps = {"rows": 8, "columns": 9, "row_pitch_um": 3.0, "column_pitch_um": 3.0} | traps
    return load_lab(None, {"target.pattern": path} | {f"traps.{key}": value for key, value in traps.items()})


def get_target_sites(lab):
    return np.argwhere(lab.target_grids()[0]).tolist()


def write_register(directory, points):
    atoms = [dict(zip("xyz", point, strict=False), name=f"q{n}") for n, point in enumerate(points)]
    (directory / "register.json").write_text(json.dumps({"register": atoms}))
    return directory / "register.json"


def test_text_target_has_filled_empty_and_unconstrained_sites(tmp_path):
    (tmp_path / "t.txt").write_text("1X.\n101\n")
    assert create_lab(tmp_path / "t.txt").target.pattern == ("1x0", "101")


def test_npy_target_is_read(tmp_path):
    np.save(tmp_path / "t.npy", SHAPE)
    assert create_lab(tmp_path / "t.npy").target.pattern == PATTERN_ROWS


@pytest.mark.parametrize(
    "pixels",
    [
        SHAPE,
        SHAPE.astype("u1"),
        SHAPE.astype("u1") * 255,
        (SHAPE * 40000 + 300).astype("u2"),
        np.where(SHAPE[..., None], [253, 231, 36], [68, 1, 84]).astype("u1"),
        np.where(SHAPE[..., None], [0, 0, 0, 255], [0, 0, 0, 0]).astype("u1"),
    ],
    ids=["1-bit", "0 and 1", "grey", "16-bit", "viridis", "ink on transparent"],
)
def test_png_target_is_read(tmp_path, pixels):
    Image.fromarray(pixels).save(tmp_path / "t.png")
    assert create_lab(tmp_path / "t.png").target.pattern == PATTERN_ROWS


def test_png_with_bright_border_is_rejected(tmp_path):
    Image.fromarray(~np.pad(SHAPE, 1)).save(tmp_path / "t.png")
    with pytest.raises(InputError, match="bright border"):
        create_lab(tmp_path / "t.png")


def test_antialiased_damaged_or_oversized_png_is_rejected(tmp_path):
    path = tmp_path / "t.png"
    Image.fromarray(np.array([[0, 0, 128, 255, 255]], "u1")).save(path)
    png_bytes = path.read_bytes()
    huge = png_bytes[:16] + (10**9).to_bytes(4) * 2 + png_bytes[24:]
    for content, cause in (
        (png_bytes, r"pixel \[0, 2\]"),
        (png_bytes[:45], "damaged"),
        (huge, "past the limit"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            create_lab(path)


def test_pulser_files_are_parsed(tmp_path):
    pulser = pytest.importorskip("pulser")
    from pulser.register.special_layouts import SquareLatticeLayout

    path = tmp_path / "r.json"
    layout = SquareLatticeLayout(6, 6, 3.0)
    register = pulser.Register.rectangle(2, 3, spacing=6.0, prefix="q")
    for writer in (register, pulser.Sequence(register, pulser.MockDevice)):
        path.write_text(writer.to_abstract_repr())
        assert create_lab(path).target.pattern == ("10101", "00000", "10101")
    path.write_text(layout.rectangular_register(2, 4).to_abstract_repr())
    assert create_lab(path).target.pattern == ("1111", "1111")
    path.write_text(pulser.Register.triangular_lattice(2, 3, spacing=5.0, prefix="q").to_abstract_repr())
    lab = load_lab(None, {"target.pattern": path})
    assert lab.target.pattern == ("101010", "010101")
    assert (lab.traps.row_pitch_um, lab.traps.column_pitch_um) == pytest.approx((2.5 * 3**0.5, 2.5))
    for writer, cause in ((layout, "layout"), (pulser.Register3D.cubic(2, 3.0, prefix="q"), "one plane")):
        path.write_text(writer.to_abstract_repr())
        with pytest.raises(InputError, match=cause):
            create_lab(path)


@pytest.mark.filterwarnings("ignore")
def test_braket_files_are_parsed(tmp_path):
    ahs = pytest.importorskip("braket.ir.ahs")
    points = [[Decimal(x) / 10**6, Decimal(y) / 10**6] for x, y in ((0, 0), (3, 0), (6, 0), (0, 3))]
    arrangement = ahs.AtomArrangement(sites=points, filling=[1, 0, 1, 1])
    program = ahs.Program(
        setup=ahs.Setup(ahs_register=arrangement), hamiltonian={"drivingFields": [], "localDetuning": []}
    )
    for writer in (arrangement, program):
        (tmp_path / "a.json").write_text(writer.json())
        assert create_lab(tmp_path / "a.json").target.pattern == ("1x1", "100")


def test_coordinates_are_centred_or_placed_at_corner(tmp_path):
    path = write_register(tmp_path, [(100, -7), (106.01, -4)])
    assert get_target_sites(create_lab(path)) == [[3, 3], [4, 5]]
    assert get_target_sites(create_lab(path).replace({"target.pattern": path, "target.corner": (0, 1)})) == [
        [0, 1],
        [1, 3],
    ]


def test_coordinates_are_matched_to_uneven_traps(tmp_path):
    path = write_register(tmp_path, [(0, 0), (7, 0)])
    assert get_target_sites(create_lab(path, columns=5, column_positions_um=[0, 3, 6, 9, 16])) == [
        [3, 3],
        [3, 4],
    ]


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([(-1, 0), (3, 0), (6, 0), (9, 0)], "site 'q0' at x = -1, y = 0 um fits no trap"),
        ([(0, 0), (0, 3), (0, 6), (0, 10)], "site 'q3' at x = 0, y = 10 um fits no trap"),
        ([(0, 0), (5, 0), (10, 0)], "step in x is 5 um.*traps.column_pitch_um"),
        ([(0, 0), (60, 0)], "spans 60 um in x"),
        ([(0, 0), (3e-6, 0)], "same trap.*unit"),
        ([(0, 0), (float("nan"), 0)], "site 'q1' has the coordinate 'nan'"),
        ([], "lists 0 sites"),
    ],
)
def test_unmatched_site_is_named_in_error(tmp_path, points, cause):
    with pytest.raises(InputError, match=cause):
        create_lab(write_register(tmp_path, points))


def test_braket_coordinates_in_micrometres_are_rejected(tmp_path):
    (tmp_path / "a.json").write_text('{"sites": [[0, 0], [6, 0]], "filling": [1, 1]}')
    with pytest.raises(InputError, match="in metres"):
        create_lab(tmp_path / "a.json")


def test_arrangement_sets_pitch_only_without_lab_file(shared_data, tmp_path):
    change = {"target.pattern": shared_data / "aquila" / "arrangement.json"}
    lab = load_lab(None, change)
    assert (lab.target.pattern, lab.traps.row_pitch_um) == (("1" * 11,) * 11, 5.9)
    (tmp_path / "lab.toml").write_text('name = "3 um by default"')
    with pytest.raises(InputError, match=r"fits no trap.*5\.9 um"):
        load_lab(tmp_path / "lab.toml", change)


@pytest.mark.parametrize("text", ["20by20", "20", "20,20", "20x", "-3x4", "2.5x3", "20*20", "ring"])
def test_mistyped_size_is_rejected(text):
    with pytest.raises(InputError, match="ROWSxCOLUMNS such as 20x20"):
        load_lab(None, {"target.pattern": text})
