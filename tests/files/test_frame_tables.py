import numpy as np
import pytest

from artiq_pca import InputError
from artiq_pca.files.frames import read_frames

FRAMES = np.random.default_rng(0).integers(400, 900, (2, 5, 6))


def format_frames(cell="{}", separator=",", label=None, header=""):
    def format_line(index, row):
        return separator.join([*([label.format(index)] if label else []), *map(cell.format, row)]) + "\n"

    return "".join(header + "".join(format_line(*row) for row in enumerate(frame, 1)) for frame in FRAMES)


EQUIVALENT_TEXTS = {
    "quoted": format_frames('"{}"', label='"{}"'),
    "pandas": format_frames(label="{}", header=",0,1,2,3,4,5\n"),
    "column numbers": format_frames(header="0,1,2,3,4,5\n"),
    "names": format_frames(label="y{}", header="row,x1,x2,x3,x4,x5,x6\n"),
    "comments between frames": format_frames(separator=" ", header="# frame\n"),
    "titles between frames": format_frames(separator="\t", header="Frame 1 of 2\n"),
    "decimal commas and spaces": format_frames("{},0", " ", "{}"),
    "details on top": "2026-03-01\n"
    + "Vertical Shift Speed (usecs):  3.3\n" * 50
    + format_frames(label="{}"),
}


def read_text_frames(directory, text):
    (directory / "frames.asc").write_text(text)
    return read_frames(directory / "frames.asc")


@pytest.mark.parametrize("text_format", EQUIVALENT_TEXTS)
def test_text_formats_yield_same_frames(tmp_path, text_format):
    assert np.array_equal(read_text_frames(tmp_path, EQUIVALENT_TEXTS[text_format]), FRAMES)


def test_pixel_gradient_is_not_parsed_as_labels(tmp_path):
    assert read_text_frames(tmp_path, "0 1 2 3\n4 5 6 7\n8 9 10 11\n").ravel().tolist() == list(range(12))


@pytest.mark.parametrize("damage", ["", "#REF!", "5O1", "n/a"])
@pytest.mark.parametrize(("row", "column"), [(0, 0), (0, 3), (2, 0), (4, 0), (4, 5)])
def test_damaged_row_is_rejected(tmp_path, damage, row, column):
    cells = FRAMES[0].astype(str)
    cells[row, column] = damage
    with pytest.raises(InputError, match=f"line {row + 1}"):
        read_text_frames(tmp_path, "\n".join(map(",".join, cells)))


@pytest.mark.parametrize(
    ("text_format", "cause"), [("quoted", "counts the rows"), ("column numbers", "4 rows")]
)
def test_missing_line_is_rejected(tmp_path, text_format, cause):
    lines = EQUIVALENT_TEXTS[text_format].splitlines()
    del lines[-3]
    with pytest.raises(InputError, match=cause):
        read_text_frames(tmp_path, "\n".join(lines))
