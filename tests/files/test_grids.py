import io
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from artiq_pca import InputError
from artiq_pca.files.occupancies import read_occupancy, read_shots
from artiq_pca.files.targets import read_target
from artiq_pca.limits import MAX_ARRAY_SIDE, MAX_TEXT_BYTES

GRID = [[1, 0, 1, 1], [0, 1, 0, 0], [0, 0, 1, 0]]
CSV = "1,0,1,1\n0,1,0,0\n0,0,1,0\n"
PACKED = CSV.replace(",", "")
LABELLED = "{},1,0,1,1\n{},0,1,0,0\n{},0,0,1,0\n"


def format_grid(true_text, false_text, separator):
    return "".join(separator.join(true_text if cell else false_text for cell in row) + "\n" for row in GRID)


EQUIVALENT_TEXTS = {
    "csv": CSV,
    "packed": PACKED,
    "packed, indented, under a title": "Shot 10 of 11\n\n  1011\n  0100\n  0010",
    "packed, saved by a spreadsheet": '"1011";;\n"0100";;\n"0010";;\n',
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "blank lines": "\n\n" + CSV.replace("\n", "\n \n"),
    "semicolons": format_grid("1", "0", "; "),
    "tabs": format_grid("1", "0", "\t"),
    "spaces": format_grid("1", "0", "  "),
    "no-break spaces": format_grid("1", "0", "\xa0"),
    "decimal points": format_grid("1.0", "0.0", ","),
    "decimal commas": format_grid("1,0", "0,0", ";"),
    "decimal commas and spaces": format_grid("1,0", "0,0", " "),
    "quoted decimal commas": format_grid('"1,00"', '"0,00"', ","),
    "savetxt": "# shot 3\n" + format_grid("1.000000000000000000e+00", "0.000000000000000000e+00", " "),
    "booleans": format_grid("TRUE", "False", ","),
    "german booleans": format_grid("WAHR", "FALSCH", ";"),
    "booleans under a date": "2026-12-01\n" + format_grid("TRUE", "FALSE", ","),
    "booleans under a title with a comma": "Run 7, 10x10\n" + format_grid("TRUE", "FALSE", ";"),
    "separator hint": "sep=;\n" + format_grid("1", "0", ";"),
    "title": "Shot 1, Rb, 2026-03-01\n" + CSV,
    "title with a number": "Shot 1\n" + format_grid("1", "0", " "),
    "padded title and rows": "Occupancy,,,,\n,,,,\n" + CSV.replace("\n", ",\n") + ",,,,\n",
    "offset table": ",,,,\n" + LABELLED.format("", "", ""),
    "column numbers": "0,1,2,3\n" + CSV,
    "column letters": "V,W,X,Y\n" + CSV,
    "row names": LABELLED.format("a", "b", "c"),
    "row numbers": LABELLED.format(1, 2, 3),
    "pandas": ",0,1,2,3\n" + LABELLED.format(0, 1, 2),
    "title and both labels": "Run 7\nrow,c0,c1,c2,c3\n" + LABELLED.format("r0", "r1", "r2"),
    "printed data frame": "   0  1  2  3\n" + LABELLED.format(0, 1, 2).replace(",", "  "),
    "markdown": "| a | b | c | d |\n|---|---|---|---|\n|1|0|1|1|\n|0|1|0|0|\n|0|0|1|0|\n",
    "printed array": str(np.array(GRID)),
    "printed list": str(GRID),
    "printed rows": "".join(f"{row}\n" for row in GRID),
    "repr": repr(np.array(GRID, "u1")),
    "labels before packed rows": "r0 1011\nr1 0100\nr2 0010\n",
    "a long title over spaces": "Occupancy of the array after loading\n" + format_grid("1", "0", " "),
    "a stray blank line": CSV.replace("\n", "\n\n", 1),
    "notes beside numbered sites": "time,s0,s1,s2,s3,ok\n9:00,1,0,1,1,1\n9:00,0,1,0,0,\n9:01,0,0,1,0,0\n",
}
ERROR_BY_TEXT = {
    "1,0,1\n0,,1\n1,1,0\n": "line 2: cell 2 is empty",
    ",0,1\n0,1,1\n1,1,0\n1,1,0\n": "line 1: cell 1 is empty",
    "1,0,1\n0,1\n1,1,0\n": "line 2: this row has 2 sites, but the grid has 3",
    "1,0\n0,1,1\n1,1,0\n": "line 1: this row has 2 sites",
    "1011\n100\n0010\n": "line 2: this row has 3 sites",
    "1,0,1\n,,\n1,1,0\n": "line 2: all its cells are empty",
    "a,b,c\n1,0,\n1,1,\n": "line 2: this row has 2 sites, but the grid has 3",
    "1,l,1\n0,1,1\n": "line 1: cell 2 is 'l'",
    "l,O,1,0\n0,1,1,0\n0,1,1,0\n": "line 1: cell 1 is 'l'",
    "10l1\n0110\n": "line 1: character 3 is 'l'",
    "????\n0110\n0110\n": "line 1: character 1 is '?'",
    "NaN,NaN,NaN\n0,1,1\n": "line 1: cell 1 is 'NaN'",
    "#N/A,1,0\n0,1,1\n": "line 1: cell 1 is '#N/A'",
    "O,1,0\nO,1,1\n": "line 1: cell 1 is 'O'",
    "2,1,0\n0,1,1\n": "line 1: cell 1 is '2'",
    "0.9,0.1,0.7\n0,1,1\n": "line 1: cell 1 is '0.9'",
    "0,1,0\n1,1,1\n3,0,1\n": "line 3: cell 1 is '3'",
    "1,0\n1,x\n": "line 2: cell 2 is 'x'",
    "1.0\n0.0\n": "could be one number, or a row of marks",
    "101\n011\n110\n\n111\n000\n101\n": "line 5: a new block starts here",
    "# a\n1 0 1\n0 1 1\n# b\n1 1 1\n0 0 0\n": "2 grids of 2x3",
    str(np.ones((3, 2, 2), int)): "3 grids of 2x2",
    "Shot 1\n101\n011\nShot 2\n111\n000\n": "line 4: 'Shot 2' is a title or labels",
    "0 1\n0 0 1\n1 0 1\n": "begin it with a corner cell",
    "r0 1,0,1\nr1 0,1,1\n": "'r0 1' could be a label, or a label and the row's first site",
    "r0=1;0\nr1=0;1\n": "'r0=1' could be a label",
    "top 1,0\nlow 0,0\n": "'top 1' could be a label",
    "a,1,0\nb,0,1\nTotal,1,1\n": "line 3: 'Total' sums up",
    "1\t0\n\t\n1\t1\n": "line 2: all its cells are empty",
    "s0,s1,s2,ok\n1,0,TRUE\n1,1,1,FALSE\n": "line 2: it has 3 cells, not 4",
    "shot,bits\n0,1011\n1,100\n": "cell 2 is '1011'",
    "just words\n": "holds no grid",
    " \n": "is empty",
}


@pytest.fixture
def file_writer(tmp_path):
    def write_file(content):
        path = tmp_path / "données du labo.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


def encode_npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize("text_format", EQUIVALENT_TEXTS)
def test_text_formats_yield_same_grid(file_writer, text_format):
    occupancy, traps = read_occupancy(file_writer(EQUIVALENT_TEXTS[text_format]))
    assert occupancy.astype(int).tolist() == GRID and traps.all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings_yield_same_grid(file_writer, encoding):
    assert (
        read_occupancy(file_writer(f"Größe, 3 µm\r\n{CSV}".encode(encoding)))[0].astype(int).tolist() == GRID
    )


@pytest.mark.parametrize("text", ERROR_BY_TEXT)
def test_damaged_grid_is_rejected_with_location(file_writer, text):
    with pytest.raises(InputError) as error:
        read_occupancy(file_writer(text))
    assert ERROR_BY_TEXT[text] in str(error.value)


@given(
    arrays(bool, st.tuples(st.integers(1, 4), st.integers(1, 4))), st.sampled_from(["", ",", ";", " ", "\t"])
)
def test_small_grid_is_not_parsed_as_labels(tmp_path_factory, grid, separator):
    path = tmp_path_factory.getbasetemp() / "small.txt"
    np.savetxt(path, grid, "%d", separator)
    assert read_occupancy(path)[0].tolist() == grid.tolist()


@pytest.mark.parametrize("separator", ["", ",", " "])
@pytest.mark.parametrize("damage", ["", "?", "l", "NaN", "7", "0.5", "#REF!"])
def test_damaged_cell_is_rejected_at_any_position(file_writer, separator, damage):
    for row, column in np.ndindex(3, 4):
        cells = [[str(cell) for cell in line] for line in GRID]
        cells[row][column] = damage
        with pytest.raises(InputError):
            read_occupancy(file_writer("\n".join(map(separator.join, cells))))


def test_labels_0_and_1_are_detected_by_corner_cell(file_writer):
    assert read_occupancy(file_writer(",0,1\n0,1,1\n1,0,1\n"))[0].tolist() == [[True, True], [False, True]]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("r0 1,0\nr1 0,0\nr2 1,0\n", [[1], [0], [1]]),
        ("0 1,0\n1 0,0\n2 1,0\n", [[1], [0], [1]]),
        ("0,1\nTrue,True\nFalse,True\n", [[1, 1], [0, 1]]),
        ("0;1,0;1,0\n1;0,0;1,0\n", [[1, 1], [0, 1]]),
        ("0 1\n0 1 1\n1 0 1\n2 0 0\n", [[1, 1], [0, 1], [0, 0]]),
        ("0,1\na,1,1\nb,0,1\n", [[1, 1], [0, 1]]),
        ("line,0,1\nr0,1,1\nr1,0,1\n", [[1, 1], [0, 1]]),
        ("line,a,b\n0,1,1\n1,0,1\n", [[1, 1], [0, 1]]),
        ("a,b,c\n0,1,1\n1,0,1\n", [[0, 1, 1], [1, 0, 1]]),
        ("r0,0,1\nr1,1,1\n", [[0, 1], [1, 1]]),
    ],
)
def test_narrow_grid_labels_are_removed(file_writer, text, rows):
    assert read_occupancy(file_writer(text))[0].tolist() == rows


@pytest.mark.parametrize(
    ("text", "shape", "warning"),
    [
        ("0,1\n1,1\n0,0\n", (3, 2), "first row counts 0, 1"),
        ("0,0,1\n0,1,1\n1,0,1\n", (3, 3), "first row counts 0, 1"),
        ("Rubidium, March\n0,1,1\n1,0,1\n", (2, 3), "first column counts 0, 1"),
        ("1,0,0,0\n1,0,1,0\n", (2, 4), "If 1,0 is one number"),
        ("1011\n0100\n\n0010\n1111\n", (4, 4), "gap above line 4"),
        ("s2,s1,s0\n1,1,0\n", (1, 3), "from 's2' to 's0'"),
        ("s0,s1,ok\n1,1,0\n", (1, 2), "'ok' is not"),
        (CSV, (3, 4), ""),
    ],
)
def test_ambiguous_table_is_read_with_warning(file_writer, caplog, text, shape, warning):
    assert read_occupancy(file_writer(text))[0].shape == shape
    assert warning in caplog.text and bool(caplog.text) == bool(warning)


def test_stacked_grids_are_read_as_one_shot_per_block(file_writer):
    assert read_shots(file_writer("10\n11\n\n00\n01\n")).tolist() == [[[1, 0], [1, 1]], [[0, 0], [0, 1]]]
    with pytest.raises(InputError, match=r"3 grids of 3x4.*each shot on one line"):
        read_shots(file_writer("\n".join([CSV] * 3)))


def test_empty_last_column_logs_warning(file_writer, caplog):
    assert read_occupancy(file_writer("1,0,\n0,1,\n"))[0].shape == (2, 2) and "has 2 columns" in caplog.text


def test_dot_marks_missing_trap(file_writer):
    occupancy, traps = read_occupancy(file_writer("1.0\n.11\n"))
    assert occupancy.astype(int).tolist() == [[1, 0, 0], [0, 1, 1]]
    assert traps.astype(int).tolist() == [[1, 0, 1], [0, 1, 1]]


@pytest.mark.parametrize("dtype", [bool, "u1", ">i4", float])
@pytest.mark.parametrize("order", "CF")
def test_npy_grid_is_read_for_any_dtype_and_order(file_writer, dtype, order):
    assert (
        read_occupancy(file_writer(encode_npy(np.array(GRID, dtype, order=order))))[0].astype(int).tolist()
        == GRID
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (encode_npy(np.array([[1, None]])), "Python objects"),
        (encode_npy(np.array([[1, np.nan]])), r"nan at \[0, 1\]"),
        (encode_npy(np.ones(4)), r"shape \(4,\)"),
        (encode_npy(np.ones((2, 2)))[:-3], "cut short"),
        (encode_npy(np.ones((2, 2)))[:20], "cut short or damaged"),
        (b"PK\x03\x04....", "spreadsheet"),
        (b"\x01\x00\x00\x00\x07\x00\x00\x00", "binary"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_invalid_binary_content_is_rejected(file_writer, content, cause):
    with pytest.raises(InputError, match=cause):
        read_occupancy(file_writer(content))


def test_maximum_size_array_is_read(file_writer):
    assert (
        read_occupancy(file_writer(("1," * MAX_ARRAY_SIDE + "\n") * MAX_ARRAY_SIDE))[0].sum()
        == MAX_ARRAY_SIDE**2
    )


@pytest.mark.parametrize(
    "create_content",
    [
        lambda: encode_npy(np.ones((1, 1))).replace(b"(1, 1), }" + b" " * 10, b"(900000, 900000), }"),
        lambda: encode_npy(np.ones((1, MAX_ARRAY_SIDE + 1), bool)),
        lambda: "1\n" * 10**6,
        lambda: "#\n" * 10**6 + "1",
        lambda: "1," * 10**6,
        lambda: "1" * 10**6,
        lambda: "1" * (MAX_ARRAY_SIDE + 1),
    ],
)
def test_oversized_array_is_rejected_with_bounded_memory(file_writer, create_content):
    path = file_writer(create_content())
    tracemalloc.start()
    with pytest.raises(InputError, match=r"limit|claims|more than"):
        read_occupancy(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 2**20


def test_oversized_file_is_rejected(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read_occupancy(tmp_path / "big.csv")


def test_shots_are_read_with_indices_and_header(file_writer):
    shots = read_shots(file_writer("shot,s0,s1,s2,s3\n" + LABELLED.format(0, 1, 2)))
    assert shots.astype(int).tolist() == GRID


def test_aquila_shots_are_read(shared_data):
    shots = read_shots(shared_data / "aquila" / "occupancy.csv")
    assert (shots.shape, shots.sum(), shots.all(axis=1).sum()) == ((100, 121), 12035, 48)


@pytest.mark.parametrize("corner", ["", "row"])
@pytest.mark.parametrize("labels", ["abc", "012", "123"])
def test_columns_labelled_0_and_1_are_detected_by_corner_cell(tmp_path, corner, labels):
    (tmp_path / "grid.csv").write_text("{},0,1\n{},1,1\n{},0,0\n{},1,0\n".format(corner, *labels))
    assert read_occupancy(tmp_path / "grid.csv")[0].tolist() == [[1, 1], [0, 0], [1, 0]]


TWO_SPECIES = np.array([[1, 2, 0, 2], [2, 2, 2, 2], [0, 1, 2, 1]])


@pytest.mark.parametrize(
    "content",
    [
        "1202\n2222\n0121\n",
        "Rb and Cs, run 2\n1,2,0,2\n2,2,2,2\n0,1,2,1\n",
        ",0,1,2,3\n0,1,2,0,2\n1,2,2,2,2\n2,0,1,2,1\n",
        "0 1 2 3\n1 2 0 2\n2 2 2 2\n0 1 2 1\n",
        "1,0;2,0;0,0;2,0\n2,0;2,0;2,0;2,0\n0,0;1,0;2,0;1,0\n",
        str(TWO_SPECIES),
        encode_npy(TWO_SPECIES.astype(float)),
    ],
)
def test_second_species_is_accepted_only_when_expected(file_writer, content):
    assert read_occupancy(file_writer(content), species=2)[0].tolist() == TWO_SPECIES.tolist()
    assert read_target(file_writer(content), np.arange(9), np.arange(9))[0] == ("1202", "2222", "0121")
    with pytest.raises(InputError):
        read_occupancy(file_writer(content))


def test_line_counting_to_two_is_labels_only_with_corner_cell(file_writer, caplog):
    assert read_occupancy(file_writer(",0,1,2\n0,2,0,0\n1,0,1,1\n"), 2)[0].tolist() == [[2, 0, 0], [0, 1, 1]]
    assert not caplog.text
    assert read_occupancy(file_writer("0,1,2\n1,0,0\n"), 2)[0].tolist() == [[0, 1, 2], [1, 0, 0]]
    assert read_occupancy(file_writer("1,0,0\n2,0,1\n"), 2)[0].tolist() == [[1, 0, 0], [2, 0, 1]]
    assert "is read as sites" in caplog.text
