import json
from dataclasses import replace

import h5py
import numpy as np
import pytest

from artiq_pca import InputError, __version__, load_lab
from artiq_pca.cycle.records import CycleTarget, MeasurementRecord, RoundRecord
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.log.reader import LogReader, NotALog
from artiq_pca.log.writer import LogWriter
from tests.cycle.images import make_image
from tests.cycle.labs import TWO_SPECIES
from tests.log.sample import build_record, build_small_lab, verify_log


def write_log(path, lab=None, cycles=6, **options):
    with LogWriter(path, lab or build_small_lab(), **options) as log:
        for index in range(cycles):
            log.append(build_record(index))
    return path


def test_log_round_trip_preserves_records(tmp_path):
    lab = build_small_lab("all").replace({"name": "Labor \u00e9", "timing.speed_um_per_ms": 75})
    path = write_log(tmp_path / "r\u00e9sultat 1.hdf5", lab, seed=7, run={"rid": 12})
    assert verify_log(path) == 6
    with LogReader(path) as log:
        assert log.lab.to_dict() == lab.to_dict()
        assert (log.run["seed"], log.run["rid"], log.run["versions"]["artiq-pca"]) == (7, 12, __version__)
        assert log.end_reason == "finished"
        assert log.cycles["outcome"].tolist() == [0, 1] * 3
        assert log.cycles["column_shift_px"].tolist() == [-0.5] * 6
        assert log.rounds["round"].tolist() == [0, 1] * 6
        assert (
            log.rounds["vacancies"].tolist() == (4 - log.read_occupancy()[:, 2:4, 2:4].sum((1, 2))).tolist()
        )


def test_round_metrics_are_stored_in_matching_columns(tmp_path):
    names = ["latency_us", "plan_us", "compile_us", "nominal_us", "played_us", "captures", "releases"]
    metrics = {name: value for value, name in enumerate([*names, "transfers"], 1)} | {
        "distance": 2.5,
        "wait_s": 0.5,
    }
    target_mask, clear = np.zeros((2, 6, 6), bool)
    target_mask[0, :4] = True
    clear[5] = True
    occupancy = np.tri(6, dtype=bool)
    image = replace(
        build_record(0).rounds[0],
        image=make_image(DetectionResult(occupancy.astype("f4"), occupancy)),
        **metrics,
    )
    with LogWriter(tmp_path / "log.hdf5", build_small_lab()) as log:
        log.append(
            replace(
                build_record(0),
                rounds=(image,),
                target=CycleTarget("line", target_mask, clear),
                vacancies=3,
                strays=6,
            )
        )
    with LogReader(tmp_path / "log.hdf5") as log:
        assert {name: log.rounds[name][0] for name in metrics} == metrics
        assert log.rounds[["atoms", "vacancies", "strays"]].tolist() == [(21, 3, 6)]
        assert log.cycles[["vacancies", "strays", "target"]].tolist() == [(3, 6, 1)]
        assert log.get_target(0).name == "line" and np.array_equal(log.get_target(0).clear, clear)


def test_waypoints_and_targets_are_stored_only_on_change(tmp_path):
    lines = 3.0 * np.arange(6)
    target_mask = np.eye(6, dtype=bool)
    with LogWriter(tmp_path / "log.hdf5", build_small_lab()) as log:
        for index, shift in enumerate((0, 0, 1.5)):
            first, last = build_record(index).rounds
            rounds = replace(first, waypoints=(lines + shift, lines[:4])), last
            log.append(
                replace(
                    build_record(index),
                    rounds=rounds,
                    target=CycleTarget("eye", target_mask.copy(), ~target_mask),
                )
            )
    with LogReader(tmp_path / "log.hdf5") as log:
        assert log.rounds["first_stop"][::2].tolist() == [0, 0, 10] and len(log.targets) == 2
        assert [axis.tolist() for axis in log.read_waypoints(4).um] == [
            (lines + 1.5).tolist(),
            lines[:4].tolist(),
        ]


def make_two_species_image(occupancy):
    return make_image(*(DetectionResult(occupancy.astype("f4"), occupancy == species) for species in (1, 2)))


def test_two_species_exposures_share_round_index(tmp_path):
    atoms = np.arange(36, dtype=np.uint8).reshape(6, 6) % 3
    rounds = (RoundRecord(make_two_species_image(atoms), 0, 0.0),) * 2
    swapped = CycleTarget("swapped", np.array([0, 2, 1], np.uint8)[atoms], np.zeros((6, 6), bool))
    with LogWriter(tmp_path / "log.hdf5", load_lab(changes=TWO_SPECIES)) as log:
        with pytest.raises(InputError, match="1 exposures, but the lab has 2 species"):
            log.append(build_record(0))
        log.append(replace(build_record(0), rounds=rounds, target=swapped, measurements=()))
    with LogReader(tmp_path / "log.hdf5") as log:
        assert log.rounds[["round", "vacancies"]].tolist() == [(0, 24), (0, 24), (1, 24), (1, 24)]
        assert np.array_equal(log.read_species()[2], atoms == 1)
        assert np.array_equal(log.read_species()[3], atoms)


def test_science_frame_is_stored_and_invalid_tag_leaves_log_writable(tmp_path):
    first = build_record(0)
    with_frame = replace(first.measurements[0], frames=first.frames[1])
    with LogWriter(tmp_path / "log.hdf5", build_small_lab("none")) as log:
        with pytest.raises(InputError, match="cannot name a tag"):
            log.append(replace(first, tags={"x" * 129: 1.0}))
        log.append(replace(first, measurements=(*first.measurements, with_frame)))
    with LogReader(tmp_path / "log.hdf5") as log:
        assert log.read_frame(0) is None and log.read_frame(0, science=True) is None
        assert np.array_equal(log.read_frame(1, science=True), first.frames[1][0])


@pytest.mark.parametrize(
    ("policy", "expected_cycles"),
    [("none", []), ("all", [0, 1, 2, 3, 4, 5]), ("every", [0, 3]), ("failures", [1, 3, 5])],
)
def test_frame_storage_follows_lab_policy(tmp_path, policy, expected_cycles):
    with LogReader(write_log(tmp_path / "log.hdf5", build_small_lab(policy))) as log:
        assert [index for index in range(6) if log.read_frame(2 * index) is not None] == expected_cycles


def test_invalid_detection_and_mismatched_frame_do_not_stop_log(tmp_path):
    invalid_detection = DetectionResult(
        np.zeros((0, 0), np.float32), np.zeros((0, 0), bool), fault="wrong shape"
    )
    second = build_record(1)
    bad_round = replace(second.rounds[1], image=make_image(invalid_detection))
    second = replace(second, rounds=(bad_round,), frames=((np.ones((3, 3)),),))
    with LogWriter(tmp_path / "log.hdf5", build_small_lab("all")) as log:
        log.append(build_record(0))
        log.append(replace(second, reason="\u20ac" * 500))
        log.append(replace(build_record(2), rounds=(), frames=()))
    with LogReader(tmp_path / "log.hdf5") as log:
        assert log.rounds["good"].tolist() == [True, True, False]
        assert log.read_frame(2) is None
        assert log.cycles["reason"][1].decode() == "\u20ac" * 133
        assert log.cycles["rounds"].tolist() == [2, 1, 0]


def test_existing_file_is_not_overwritten(tmp_path):
    path = tmp_path / "log.hdf5"
    path.write_text("precious")
    with pytest.raises(InputError, match="never overwritten"):
        LogWriter(path, build_small_lab())
    assert path.read_text() == "precious"
    assert list(tmp_path.iterdir()) == [path]


def test_missing_directory_is_rejected_at_construction(tmp_path):
    with pytest.raises(InputError, match=r"Cannot create the log .*missing"):
        LogWriter(tmp_path / "missing" / "log.hdf5", build_small_lab())


def set_newer_version(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


def inflate_table_size(path):
    with h5py.File(path, "r+") as file:
        file["cycles"].resize((10**11,))


def make_field_corruptor(table, field, value):
    def corrupt_file(path):
        with h5py.File(path, "r+") as file:
            rows = file[table][()]
            rows[field][1] = value
            file[table][...] = rows

    return corrupt_file


def make_byte_corruptor(signature, offset, value):
    def corrupt_file(path):
        content = bytearray(path.read_bytes())
        content[content.index(signature) + offset] = value
        path.write_bytes(content)

    return corrupt_file


@pytest.mark.parametrize(
    ("corrupt_file", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:50_000]), "cut off"),
        (lambda path: path.write_text("0,1,1\n"), "not an HDF5 file"),
        (lambda path: path.write_bytes(b""), "not an HDF5 file"),
        (lambda path: h5py.File(path, "w").close(), "not an artiq-pca log"),
        (set_newer_version, "format 99.*Upgrade"),
        (inflate_table_size, "claims"),
        # HDF5 would loop for ever on the first of these, and crash on the second.
        (make_byte_corruptor(b"GCOL", 25, 1), "heap of its texts"),
        (make_byte_corruptor(b"played_us", -4, 0), "rounds has another type"),
        (make_field_corruptor("rounds", "round", 2**30), "not numbered in order"),
        (make_field_corruptor("rounds", "plan_start", 3), "do not match"),
        (make_field_corruptor("rounds", "atoms", 37), "cycle 0 has atoms = 37"),
        (make_field_corruptor("rounds", "played_us", np.inf), "played_us = inf"),
        (make_field_corruptor("cycles", "outcome", 64), "cycle 1 has outcome = 64"),
        (make_field_corruptor("cycles", "target", 1), "cycle 1 has target = 1"),
        (make_field_corruptor("rounds", "row_stops", 5), "do not match"),
        (make_field_corruptor("measurements", "cycle", 99), "do not match"),
        (make_field_corruptor("cycles", "filling", np.nan), "filling = nan"),
    ],
)
def test_invalid_file_raises_descriptive_error(tmp_path, corrupt_file, message):
    path = write_log(tmp_path / "log.hdf5")
    corrupt_file(path)
    with pytest.raises(NotALog, match=message):
        LogReader(path)


def test_invalid_logged_plan_is_reported_as_corruption(tmp_path):
    with LogReader(write_log(tmp_path / "log.hdf5")) as log:  # the sample's steps are random numbers
        assert len(log.read_plans([1])[0].move_table) == 0
        with pytest.raises(NotALog, match=r"log\.hdf5 is damaged \(cycle 1: "):
            log.read_plans([1, 2])


def test_two_species_science_exposures_share_index_and_tags(tmp_path):
    image = make_two_species_image(np.zeros((6, 6), np.uint8))
    measurements = tuple(MeasurementRecord(image, {"pulse": pulse}) for pulse in (1, 2))
    rounds = (RoundRecord(image, 0, 0.0),)
    with LogWriter(tmp_path / "log.hdf5", load_lab(changes=TWO_SPECIES)) as log:
        log.append(replace(build_record(0), rounds=rounds, tags={}, measurements=measurements))
    with LogReader(tmp_path / "log.hdf5") as log:
        assert log.measurements[["measurement", "species"]].tolist() == [(0, 1), (0, 2), (1, 1), (1, 2)]
        assert log.tags[["measurement", "value"]].tolist() == [(0, 1), (1, 2)]


def test_log_opens_without_unused_backend_package(tmp_path):
    path = write_log(tmp_path / "log.hdf5")
    with h5py.File(path, "r+") as file:
        settings = json.loads(file["lab"][()])
        settings["rf"]["comb_card"] = {"slot": 3}
        file["lab"][()] = json.dumps(settings)
    with LogReader(path) as log:
        assert log.lab.to_dict() == settings
        assert log.lab.replace({"timing.t1_us": 20}).t1_us == 20
    with pytest.raises(InputError, match="comb_card"):
        build_small_lab().replace({"rf.comb_card.slot": 3})
