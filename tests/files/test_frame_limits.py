"""A small file that declares a huge array is rejected before the memory is allocated."""

import io
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat

from artiq_pca import InputError
from artiq_pca.files.frames import read_frames

CELL = 1
STRUCT = 2
CHAR = 4
BYTES = 9
HUGE = 2**31 - 8
PIXELS = np.arange(400, dtype="u1").reshape(20, 20)


def encode_element(element_type, content, declared_size=None):
    return (
        struct.pack("<II", element_type, declared_size or len(content)) + content + bytes(-len(content) % 8)
    )


def encode_matrix(matrix_class, shape, *parts, name=b"", declared_size=None):
    header = encode_element(6, struct.pack("<II", matrix_class, 0)) + encode_element(
        5, struct.pack("<2i", *shape)
    )
    return encode_element(14, header + encode_element(1, name) + b"".join(parts), declared_size)


def create_matlab_writer(variable):
    compressed = zlib.compress(variable)
    header = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(compressed))
    return lambda path: path.write_bytes(header + compressed)


def create_cell_writer(inner):
    return create_matlab_writer(encode_matrix(CELL, (1, 1), inner, name=b"run"))


def encode_field_names(count):
    return encode_element(5, struct.pack("<i", 8)) + encode_element(
        1, b"".join(b"f%06d\0" % n for n in range(count))
    )


def write_blank_struct(path):
    savemat(path, {"run": {"frames": np.zeros((9000, 9000), "u1")}}, do_compression=True)


def create_npz_writer(method, content):
    def write_file(path):
        with zipfile.ZipFile(path, "w", method) as archive:
            archive.writestr("frames.npy", content)

    return write_file


def create_hdf5_writer(shape, **options):
    def write_file(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("frames", shape, "u1", **options)

    return write_file


def create_tiff_writer(tags=(), **options):
    def write_file(path):
        tifffile.imwrite(path, PIXELS, compression="zlib", metadata=None, **options)
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in tags:
                file.pages[0].tags[tag].overwrite(60_000)

    return write_file


def create_png_writer(side):
    def write_file(path):
        Image.fromarray(PIXELS).save(stream := io.BytesIO(), "PNG")
        content = stream.getvalue()
        header = b"IHDR" + side.to_bytes(4) * 2 + content[24:29]
        path.write_bytes(content[:12] + header + zlib.crc32(header).to_bytes(4) + content[33:])

    return write_file


OME = (
    '<?xml version="1.0"?><OME><Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="20" SizeY="20" '
    'SizeZ="1" SizeC="1" SizeT="100000000"><TiffData/></Pixels></Image></OME>'
)
OVERSIZED_FILE_WRITERS = {
    "mat: blank pixels in a struct": write_blank_struct,
    "mat: a huge cell array": create_matlab_writer(
        encode_matrix(CELL, (1, 1), name=b"run", declared_size=HUGE)
    ),
    "mat: pixels in a cell": create_cell_writer(
        encode_matrix(BYTES, (20, 20), encode_element(2, bytes(400), HUGE))
    ),
    "mat: cells in a cell": create_cell_writer(encode_matrix(CELL, (20_000, 20_000))),
    "mat: text in a cell": create_cell_writer(encode_matrix(CHAR, (20_000, 20_000), encode_element(16, b""))),
    "mat: many fields": create_cell_writer(encode_matrix(STRUCT, (300, 300), encode_field_names(1000))),
    "mat: more data than its shape": create_matlab_writer(
        encode_matrix(BYTES, (20, 20), encode_element(2, b"", HUGE), name=b"a")
    ),
    "mat: a long name": create_matlab_writer(
        encode_matrix(BYTES, (20, 20))[:-8] + encode_element(1, b"", HUGE)
    ),
    "npz: a long header": create_npz_writer(
        zipfile.ZIP_DEFLATED, b"\x93NUMPY\2\0" + HUGE.to_bytes(4, "little") + bytes(99)
    ),
    "npz: bzip2": create_npz_writer(zipfile.ZIP_BZIP2, b"\x93NUMPY"),
    "hdf5: one chunk": create_hdf5_writer(
        (20, 20), chunks=(40_000, 40_000), maxshape=(None, None), compression="gzip"
    ),
    "hdf5: many chunks": create_hdf5_writer((4000, 4000), chunks=(1, 1)),
    "tiff: sides": create_tiff_writer(["ImageWidth", "ImageLength", "RowsPerStrip"]),
    "tiff: a tile": create_tiff_writer(["TileWidth", "TileLength"], tile=(32, 32)),
    "tiff: OME planes": create_tiff_writer(description=OME),
    "tiff: a shape": create_tiff_writer(description='{"shape": [100000000, 20, 20]}'),
    "tiff: ImageJ": create_tiff_writer(description="ImageJ=1.11a\nimages=100000000\nframes=100000000\n"),
    "png: large": create_png_writer(12_000),
    "png: larger": create_png_writer(60_000),
}


@pytest.mark.parametrize("case", OVERSIZED_FILE_WRITERS)
def test_oversized_header_is_rejected_with_bounded_memory(tmp_path, case):
    OVERSIZED_FILE_WRITERS[case](path := tmp_path / "frames.mat")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"claims|damaged .npy header|not packed as|damaged or cut"):
            read_frames(path)
        assert tracemalloc.get_traced_memory()[1] < 20 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_struct_with_mixed_fields_is_read(tmp_path, compressed):
    run = {"note": "Rb", "empty": [], "z": 1j, "scan": {"t": np.arange(9)}, "image": PIXELS, "after": "it"}
    savemat(tmp_path / "a.mat", {"gain": 3, "run": run}, do_compression=compressed)
    assert np.array_equal(read_frames(tmp_path / "a.mat"), [PIXELS])
