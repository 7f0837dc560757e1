"""Every file format round-trips its frames, and the error for an invalid file names it."""

import io
import zipfile
from contextlib import suppress
from importlib.util import find_spec

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat

from artiq_pca.errors import InputError
from artiq_pca.files.frames import read_frames
from tests.imaging.scenes import Scene, build_grid

FRAMES = Scene(build_grid(2, 3), offset=40000, margin=6.3).acquire_frames(12)[0]


def write_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values


def write_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["shots"] = np.moveaxis(FRAMES, 0, -1).T
        file["shots"].attrs["MATLAB_class"] = np.bytes_("uint16")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_matlab_cells(path):
    shots = np.empty(len(FRAMES), object)
    shots[:] = list(FRAMES)
    savemat(path, {"run": {"shots": shots, "gain": 300}})


def write_fits(path, extension=False):
    astropy = pytest.importorskip("astropy.io.fits")
    if extension:
        parts = [astropy.PrimaryHDU(), *map(astropy.ImageHDU, FRAMES)]
    else:
        parts = [astropy.PrimaryHDU(FRAMES)]
    astropy.HDUList(parts).writeto(path)


def write_andor(path, separator, number="{}", between=""):
    def format_frame(frame):
        return "".join(
            separator.join([str(n), *map(number.format, row), "\r\n"]) for n, row in enumerate(frame, 1)
        )

    text = (
        between.join(map(format_frame, FRAMES)) + "\r\nDate and Time: Mon 3 May\r\nTemperature (°C): -70\r\n"
    )
    path.write_bytes(text.encode("cp1252"))


def write_directory(path, suffix, save):
    path.mkdir()
    (path / "notes.txt").write_text("Rb, 30 ms")
    for number, frame in enumerate(FRAMES, 1):
        save(path / f"shot {number}{suffix}", frame)


WRITERS = {
    "a.npy": lambda path: np.save(path, FRAMES.astype(">u2")),
    "by shot.npy": lambda path: np.save(path, FRAMES.reshape(4, 3, *FRAMES.shape[1:])),
    "a.npz": lambda path: np.savez_compressed(path, x=FRAMES, mean=FRAMES[0], note=np.array([None])),
    "a.tif": lambda path: tifffile.imwrite(path, FRAMES, compression="zlib"),
    "appended.tif": lambda path: [tifffile.imwrite(path, frame, append=True) for frame in FRAMES],
    "a.h5": lambda path: write_hdf5(
        path, **{"run/images": FRAMES, "run/dark_frames": FRAMES * 0, "t": np.arange(9)}
    ),
    "series.h5": lambda path: write_hdf5(
        path, **{f"shot_{n}/image": frame for n, frame in enumerate(FRAMES)}
    ),
    "last.mat": lambda path: savemat(
        path, {"cam": np.moveaxis(FRAMES, 0, -1), "gain": 3}, do_compression=True
    ),
    "first.mat": lambda path: savemat(path, {"data": FRAMES}),
    "cells.mat": write_matlab_cells,
    "v73.mat": write_matlab_73,
    "a.fits": write_fits,
    "extensions.fits": lambda path: write_fits(path, extension=True),
    "tabs.asc": lambda path: write_andor(path, "\t"),
    "commas.asc": lambda path: write_andor(path, ",", between="\r\n"),
    "decimal commas.asc": lambda path: write_andor(path, ";", "{},0"),
    "pngs é": lambda path: write_directory(
        path, ".png", lambda name, frame: Image.fromarray(frame).save(name)
    ),
    "texts": lambda path: write_directory(path, ".txt", np.savetxt),
}


@pytest.mark.parametrize("name", WRITERS)
def test_read_frames_round_trips_each_format(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert np.array_equal(read_frames(tmp_path / name), FRAMES)


@pytest.mark.parametrize(
    "name",
    ["a.npy", "a.npz", "a.tif", "appended.tif", "a.h5", "last.mat", "a.fits", "extensions.fits", "tabs.asc"],
)
def test_truncated_file_is_rejected(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(0.55 * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read_frames(path)


def test_read_frames_accepts_rgb_greyscale_and_glob(tmp_path):
    for number in (10, 9):
        Image.fromarray(np.full((5, 6, 3), number, np.uint8)).save(tmp_path / f"{number}.png")
    assert read_frames(tmp_path / "*.png")[:, 4, 5].tolist() == [9, 10]


def test_ambiguous_datasets_are_listed_and_selectable(tmp_path):
    write_hdf5(tmp_path / "a.h5", camera1=FRAMES, camera2=FRAMES + 1)
    with pytest.raises(InputError, match=r"camera1 \(12x.*camera2.*--dataset"):
        read_frames(tmp_path / "a.h5")
    assert np.array_equal(read_frames(tmp_path / "a.h5", "/camera2"), FRAMES + 1)
    with pytest.raises(InputError, match=r"no picture named 'cam'.*camera1"):
        read_frames(tmp_path / "a.h5", "cam")


def test_mixed_frame_shapes_and_series_are_rejected(tmp_path):
    for name, frame in {"a1": FRAMES[0], "a2": FRAMES[0, 1:], "b1": FRAMES[0], "b2": FRAMES[0]}.items():
        np.save(tmp_path / name, frame)
    with pytest.raises(InputError, match="several series"):
        read_frames(tmp_path)
    with pytest.raises(InputError, match=r"a2\.npy has frames of"):
        read_frames(tmp_path / "a*")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}]] * 2))
    with pytest.raises(InputError, match="pickled"):
        read_frames(tmp_path / "a.npy")


@pytest.mark.parametrize("shape", [(10**6, 4000, 4000), (60, 4000, 4000)])
def test_oversized_declared_shape_is_rejected(tmp_path, shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<u2", "fortran_order": False, "shape": shape})
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("frames.npy", header.getvalue())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("frames", shape, "u2", chunks=True)
    cards = {"SIMPLE": "T", "BITPIX": 16, "NAXIS": 3} | {
        f"NAXIS{3 - n}": side for n, side in enumerate(shape)
    }
    text = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in cards.items()) + "END"
    if find_spec("astropy"):
        (tmp_path / "a.fits").write_text(text.ljust(2880))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="claims"):
            read_frames(path)


def create_sequence(sequence_type, scene, count):
    atoms = scene.load(count)
    if sequence_type == "emptied in turn":
        atoms[1::2] = False
    elif sequence_type == "empty second half":
        atoms[count // 2 :] = False
    elif sequence_type == "three images":
        atoms = atoms.repeat(3, axis=0)[:count]
    return scene.expose(atoms)


@pytest.mark.parametrize("sequence_type", ["loads", "emptied in turn", "three images", "empty second half"])
@pytest.mark.parametrize(("array", "count"), [((8, 8), 20), ((8, 8), 66), ((5, 9), 120), ((1, 12), 30)])
def test_frame_axis_is_inferred_in_every_format(tmp_path, sequence_type, array, count):
    frames = create_sequence(
        sequence_type, Scene(build_grid(*array, 5.75), sigma=0.9), count
    )  # 66 frames make a cube
    for stack in (frames, np.moveaxis(frames, 0, -1)):
        np.save(tmp_path / "a.npy", stack)
        savemat(tmp_path / "a.mat", {"stack": stack})
        write_hdf5(tmp_path / "a.h5", stack=stack)
        for path in tmp_path.iterdir():
            assert np.array_equal(read_frames(path), frames), (path.name, stack.shape)


@pytest.mark.parametrize("sequence_type", ["loads", "emptied in turn", "three images", "empty second half"])
@pytest.mark.parametrize(("sigma", "photons"), [(0.25, 100), (0.5, 100), (1.4, 80)])
@pytest.mark.parametrize(("array", "count"), [((3, 3), 20), ((2, 5), 300)])
def test_frame_axis_is_inferred_for_sharp_or_faint_spots(
    tmp_path, sequence_type, sigma, photons, array, count
):
    frames = create_sequence(
        sequence_type, Scene(build_grid(*array, 7.3), sigma=sigma, photons=photons, margin=5), count
    )
    for stack in (frames, np.moveaxis(frames, 0, -1)):
        np.save(tmp_path / "a.npy", stack)
        assert np.array_equal(read_frames(tmp_path / "a.npy"), frames)


def test_wraparound_is_reported_if_frame_axis_is_ambiguous(tmp_path):
    noise = np.random.default_rng(0).normal(0, 3, (20, 30, 25))
    np.save(tmp_path / "a.npy", noise.astype(np.int16).view(np.uint16))
    with pytest.raises(InputError, match=r"a\.npy has unsigned wraparound"):
        read_frames(tmp_path / "a.npy")


def test_ambiguous_frame_axis_requires_explicit_option(tmp_path):
    noise = np.random.default_rng(0).normal(size=(20, 30, 25)).round()
    for stack in (0 * noise, noise, noise[:, :25]):
        np.save(tmp_path / "a.npy", stack)
        with pytest.raises(InputError, match="--frame-axis first"):
            read_frames(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", noise)
    for options in ({"frame_axis": "last"}, {"frame_shape": (20, 30)}):
        assert np.array_equal(read_frames(tmp_path / "a.npy", **options), np.moveaxis(noise, -1, 0))


def test_frame_stride_requires_complete_sequences_per_file(tmp_path):
    np.save(tmp_path / "1.npy", FRAMES[:8])
    np.save(tmp_path / "2.npy", FRAMES[8:])
    assert np.array_equal(read_frames(tmp_path, frame_axis="first", every=2, start=1), FRAMES[1::2])
    with pytest.raises(InputError, match=r"1\.npy holds 8 frames, which is no multiple of every=3"):
        read_frames(tmp_path, frame_axis="first", every=3)
    with pytest.raises(InputError, match="frame 12: there are 12"):
        read_frames(tmp_path, frame_axis="first", start=12)


def test_unnumbered_first_file_of_a_series_is_not_dropped(tmp_path):
    for name in ("run", "run_2", "run_3"):
        np.save(tmp_path / name, FRAMES[0])
    with pytest.raises(InputError, match=r"several series.*run\.npy"):
        read_frames(tmp_path)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    "options", [{}, {"metadata": None}, {"imagej": True}, {"ome": True}, {"bigtiff": True}], ids=str
)
def test_truncated_tiff_never_returns_fewer_or_different_frames(tmp_path, options, compression):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, FRAMES, compression=compression, **options)
    content = path.read_bytes()
    assert np.array_equal(read_frames(path), FRAMES)
    for length in range(9, len(content), len(content) // 40):
        path.write_bytes(content[:length])
        with suppress(InputError):
            assert np.array_equal(read_frames(path, frame_axis="first"), FRAMES), length


def test_ome_acquisition_in_several_files_is_read_once_in_order(tmp_path):
    names = ["c_1.ome.tif", "c_0.ome.tif", "c_2.ome.tif"]
    planes = "".join(
        f'<TiffData FirstT="{4 * index}" PlaneCount="4">'
        f'<UUID FileName="{name}">urn:uuid:{index}</UUID></TiffData>'
        for index, name in enumerate(names)
    )
    for index, name in enumerate(names):
        description = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{index}"><Image><Pixels DimensionOrder="XYCZT" '
            f'Type="uint16" SizeX="{FRAMES.shape[2]}" SizeY="{FRAMES.shape[1]}" SizeC="1" SizeZ="1" '
            f'SizeT="12">{planes}</Pixels></Image></OME>'
        )
        pages = FRAMES[4 * index : 4 * index + 4]
        tifffile.imwrite(
            tmp_path / name, pages, description=description, metadata=None, photometric="minisblack"
        )
    assert np.array_equal(read_frames(tmp_path), FRAMES)
    (tmp_path / names[2]).unlink()
    with pytest.raises(InputError, match=r"c_0\.ome\.tif"):
        read_frames(tmp_path)


def test_missing_hdf5_filter_is_reported(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset(
            "frames", FRAMES.shape, "u2", chunks=FRAMES.shape, compression=300, allow_unknown_filter=True
        )
        dataset.id.write_direct_chunk((0, 0, 0), FRAMES.tobytes())
    with pytest.raises(InputError, match=r"HDF5 filter 300.*hdf5plugin"):
        read_frames(tmp_path / "a.h5")


def test_unwritten_hdf5_frames_are_rejected(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("frames", FRAMES.shape, "u2", chunks=(1, *FRAMES.shape[1:]))[:8] = FRAMES[:8]
    with pytest.raises(InputError, match="never written"):
        read_frames(tmp_path / "a.h5")
