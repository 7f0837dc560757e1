import numpy as np
import pytest

from artiq_pca import InputError, load_lab
from artiq_pca.files.positions import read_positions_um, read_site_list

SITES = [[10.5, 20.0], [11.0, 41.25]]
EQUIVALENT_TEXTS = [
    "10.5,20\n11,41.25\n",
    "10.5 20\n11 41.25\n",
    "10,5;20\n11;41,25\n",
    "10,5 20,0\n11,0 41,25\n",
    "Sites of 3 March\n\nrow,col\n10.5,20\n11,41.25\n",
    "x,y\n20,10.5\n41.25,11\n",
    "# x y\n2.0e+01 1.05e+01\n41.25 11\n",
    "# columns: x, y\n20,10.5\n41.25,11\n",
    "X (px)\tY (px)\r\n20\t10,5\r\n41,25\t11\r\n",
    ",x_px,y_px\n0,20,10.5\n1,41.25,11\n",
    "     x     y\n0  20  10.5\n1  41.25  11\n",
    "name,row,col,x,y,note\na,0,0,20,10.5,fine\nb,0,1,41.25,11,dim\n",
    "name,x,y,note\na,20,10.5,\nb,41.25,11,dim\n",
    "a,10.5,20\nb,11,41.25\n",
    "[[10.5, 20], [11, 41.25]]",
    '{"sites": [[10.5, 20], [11, 41.25]]}',
    '{"x": [20, 41.25], "y": [10.5, 11]}',
    '[{"col": 20, "row": 10.5}, {"col": 41.25, "row": 11}]',
    '{"10": {"x": 41.25, "y": 11}, "9": {"x": 20, "y": 10.5}}',
]
ERROR_BY_TEXT = {
    "x,y\n20,\n41,11\n": "line 2",
    "x,y\n20,10\n,11\n": "line 3: cell 1 is ''",
    "x,y\n#N/A,#N/A\n41,11\n": "line 2: cell 2 is '#N/A'",
    "l0.5,20\n11,41\n": "line 1: cell 1 is 'l0.5'",
    "x,y\n20,0,10,5\n41,25,11,0\n": "decimal commas",
    "x;y\n1.020;10,5\n": "both points and commas",
    "horizontal,vertical\n20,10.5\n": "does not say which pixel axis",
    "# spots as (x, y) pairs\n20,10.5\n": "does not say which pixel axis",
    "x_um,y_um\n20,10.5\n": "does not say which pixel axis",
    "id,x,y\na,1,2\nTotal,1,3\n": "line 3: 'Total'",
    "5,6,7\n9,3,4\n": "3 cells",
    "1,2\n1,2\n": "twice",
    "-30,2\n": "in no camera frame",
    '[{"x": 1, "y": null}]': "the site 0",
    '{"a": [1, 2], "a": [3, 4]}': "'a' appears twice",
    "[" * 100_000: "nested too deeply",
}


@pytest.mark.parametrize("text", EQUIVALENT_TEXTS)
def test_site_list_formats_yield_row_then_column(tmp_path, text):
    (tmp_path / "sites").write_bytes(text.encode("utf-16"))
    assert read_site_list(tmp_path / "sites").tolist() == SITES


def test_npy_site_list_is_read(tmp_path):
    np.save(tmp_path / "sites.npy", SITES)
    assert read_site_list(tmp_path / "sites.npy").tolist() == SITES


@pytest.mark.parametrize("text", ERROR_BY_TEXT, ids=lambda text: text[:30])
def test_invalid_site_list_is_rejected(tmp_path, text):
    (tmp_path / "sites").write_text(text)
    with pytest.raises(InputError) as error:
        read_site_list(tmp_path / "sites")
    assert ERROR_BY_TEXT[text] in str(error.value)


def test_external_site_list_is_read(shared_data):
    sites = read_site_list(shared_data / "odd-layout" / "trap_positions.json")
    assert len(sites) == 45 and sites[:2].tolist() == [[49.5, 50.5], [50.5, 66.5]]


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,2\n3,0\n",
        "x_um,y_um\n2,-1.5\n0,3\n",
        "x (µm) y (µm)\n2 -1.5\n0 3\n",
        "x_px;y_px;x (um);y (um)\n7;8;2;-1,5\n9;9;0;3\n",
        '{"positions_um": [[-1.5, 2], [3, 0]]}',
    ],
)
def test_lab_reads_trap_positions_from_file(tmp_path, text):
    (tmp_path / "traps.csv").write_text(text, "utf-8")
    (tmp_path / "lab.toml").write_text('[traps]\npositions_um = "traps.csv"\n[target]\nsites = [0]\n')
    assert load_lab(tmp_path / "lab.toml").geometry.positions_um.tolist() == [[-1.5, 2], [3, 0]]


@pytest.mark.parametrize("heading", ["x_px,y_px", "x (mm),y (mm)", "x_m,y_m", "row,col", "# in nm\nx,y"])
def test_trap_positions_in_other_units_are_rejected(tmp_path, heading):
    (tmp_path / "traps.csv").write_text(f"{heading}\n2,1\n0,3\n")
    with pytest.raises(InputError, match=r"micrometres|x_um"):
        read_positions_um(tmp_path / "traps.csv")
