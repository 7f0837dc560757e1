"""Cycle records that are a deterministic function of the cycle index, so that a reader can be verified."""

import numpy as np

from artiq_pca import load_lab
from artiq_pca.cycle.records import CycleRecord, MeasurementRecord, Outcome, RoundRecord
from artiq_pca.imaging.detection_result import DetectionResult, Drift
from artiq_pca.log.reader import LogReader
from tests.cycle.images import make_image


def build_small_lab(frames="none", side=6):
    changes = {"traps.rows": side, "traps.columns": side, "target.pattern": "2x2"}
    return load_lab(changes=changes | {"log.frames": frames, "log.frames_every": 3})


def build_record(cycle_index, side=6):
    rng = np.random.default_rng(cycle_index)
    rounds = []
    for index in range(2):
        signals = rng.random((side, side), np.float32)
        move_table = rng.integers(0, 5, (20 + cycle_index % 7, 4)).astype(np.int16) if index == 0 else None
        detection = DetectionResult(signals, signals > 0.5, ready_time_s=1e9 + cycle_index)
        if index == 0:
            times = {"planner": "pca", "nominal_us": 400.0, "played_us": 700.0}
        else:
            times = {}
        image = make_image(detection, timeline_s=cycle_index + index / 8)
        rounds.append(RoundRecord(image, 0, 250.0, move_table, **times))
    outcome = Outcome.DEFECTS_LEFT if cycle_index % 2 else Outcome.DEFECT_FREE
    frames = tuple((frame,) for frame in rng.integers(0, 4, (2, 8, 8)).astype(np.uint16))
    science_image = make_image(rounds[0].image.exposures[0].detection, timeline_s=cycle_index + 0.5)
    drift = Drift(0.25, -0.5, 100.0, 2.0)
    return CycleRecord(
        cycle_index, 1e9 + cycle_index, 1e9 + cycle_index + 0.5, "pca", 35.0, 30.0,
        outcome, f"reason {cycle_index} \u00e9",
        cycle_index % 2, 0, 1 - cycle_index % 2 / 4, tuple(rounds), frames, drift,
        tags={"shot": cycle_index}, measurements=(MeasurementRecord(science_image),),
    )  # fmt: skip


def verify_log(path, last=None, pause=lambda: None):
    """Check the log's cycles (or only the `last` ones) against the written records. Return their count."""
    with LogReader(path) as log:
        pause()
        count = len(log.cycles)
        side = log.lab.traps.rows
        assert log.cycles["cycle"].tolist() == list(range(count))
        assert log.measurements["cycle"].tolist() == log.tags["value"].tolist() == list(range(count))
        first = 0 if last is None else max(0, count - last)
        signals = log.read_signals(2 * first)
        occupancy = log.read_occupancy(2 * first)
        move_tables = log.read_move_tables(2 * first)
        assert np.array_equal(log.read_signals(first, science=True), signals[::2])
        for offset, cycle_index in enumerate(range(first, count)):
            expected = build_record(cycle_index, side)
            assert log.cycles["reason"][cycle_index].decode() == expected.reason
            assert np.array_equal(move_tables[2 * offset], expected.rounds[0].move_table)
            for index, round_record in enumerate(expected.rounds):
                assert np.array_equal(
                    signals[2 * offset + index], round_record.image.exposures[0].detection.signals
                )
                assert np.array_equal(occupancy[2 * offset + index], round_record.image.occupancy)
                if log.lab.log.frames == "all":
                    assert np.array_equal(log.read_frame(2 * cycle_index + index), expected.frames[index][0])
        return count
