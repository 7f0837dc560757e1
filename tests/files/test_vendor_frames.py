"""Andor .sif and Princeton .spe files, written here with only the fields that readers need."""

import struct
import sys

import numpy as np
import pytest

from artiq_pca import InputError
from artiq_pca.files.frames import read_frames

FRAMES = np.random.default_rng(0).integers(400, 4000, (3, 5, 7)).astype("<u2")


def encode_sif():
    pytest.importorskip("sif_parser")
    lines = [
        "Andor Technology Multi-Channel File\n65538 1",
        "65558 0 0 1 0 -70 " + "\0 " * 5 + "0 0.01 0.02 0.02 1 \0 0.02 1e-07 0 1 56 " + "0 " * 22 + "1",
        "DU897\n512 512 5\na.sif \n65538 0\n\n65538 \1 \2 \3 \0 0 0",
        *["0"] * 5,
        "65539 0\n0 1 0 0\n0 1 0 0\n0 1 0 0\n422\n16\n16\n1\nx1\nc1",
        "y65541 1 512 512 1 3 1 105 35\n65538 1 5 7 1 1 1 0\n0\n0\n0\n0\n",
    ]
    return "\n".join(lines).encode() + FRAMES.astype("<f4").tobytes()


def encode_spe(lightfield=False):
    """Return an SPE file. LightField may add a time stamp after each frame, declared only in its footer."""
    pytest.importorskip("imageio")
    header = bytearray(4100)
    stamp = bytes(8 * lightfield)
    pixels = b"".join(frame.tobytes() + stamp for frame in FRAMES)
    fields = {42: ("H", 7), 656: ("H", 5), 108: ("h", 3), 1446: ("i", 3), 678: ("Q", 4100 + len(pixels))}
    for offset, (format_code, value) in (fields | {1992: ("f", 3 if lightfield else 2.5)}).items():
        struct.pack_into(f"<{format_code}", header, offset, value)
    footer = (
        '<SpeFormat xmlns="urn:spe"><DataFormat><DataBlock type="Frame" count="3" stride="78">'
        '<DataBlock type="Region" width="7" height="5"/></DataBlock></DataFormat></SpeFormat>'
    )
    return bytes(header) + pixels + footer.encode() * lightfield


@pytest.mark.parametrize(
    ("name", "create_content"),
    [("a.sif", encode_sif), ("a.SPE", encode_spe), ("b.spe", lambda: encode_spe(True))],
)
def test_vendor_file_is_read_and_truncated_file_is_rejected(tmp_path, name, create_content):
    (tmp_path / name).write_bytes(file_bytes := create_content())
    assert np.array_equal(read_frames(tmp_path), FRAMES)
    for length in (60, len(file_bytes) - 30):
        (tmp_path / name).write_bytes(file_bytes[:length])
        with pytest.raises(InputError, match=f"{name}.* damaged"):
            read_frames(tmp_path / name)


def test_missing_extra_is_named_in_error(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sif_parser", None)
    (tmp_path / "a.sif").write_bytes(b"Andor Technology Multi-Channel File\n")
    with pytest.raises(InputError, match=r"needs sif_parser.*\[formats\]"):
        read_frames(tmp_path / "a.sif")
