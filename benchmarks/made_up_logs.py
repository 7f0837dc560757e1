"""Write a long log quickly, by repeating a few hundred cycles of the virtual lab under new cycle numbers."""

import itertools
import sys
from collections.abc import Iterator
from dataclasses import replace

from artiq_pca import Lab, load_lab
from artiq_pca.cycle.records import CycleRecord, Exposure, RoundRecord
from artiq_pca.log.writer import LogWriter
from artiq_pca.sim.runner import VirtualRun


def delay_round(record: RoundRecord, delay_s: float) -> RoundRecord:
    exposures = tuple(Exposure(detection, start_s + delay_s) for detection, start_s in record.image.exposures)
    return replace(record, image=replace(record.image, exposures=exposures))


def repeat_cycles(lab: Lab, distinct_count: int) -> Iterator[CycleRecord]:
    virtual = VirtualRun(lab, seed=0)
    records = [virtual.run_cycle(cycle_index) for cycle_index in range(distinct_count)]
    for cycle_index in itertools.count():
        repetition = cycle_index // distinct_count
        record = records[cycle_index % distinct_count]
        delay_s = repetition * virtual.apparatus.time_s
        rounds = tuple(delay_round(round_record, delay_s) for round_record in record.rounds)
        yield replace(record, number=cycle_index, rounds=rounds, start_time_s=record.start_time_s + delay_s)


if __name__ == "__main__":
    with LogWriter(sys.argv[1], load_lab()) as log:
        for cycle in itertools.islice(repeat_cycles(load_lab(), 300), int(sys.argv[2])):
            log.append(cycle)
