"""Build and edit the images of cycle records."""

from dataclasses import replace

from artiq_pca.cycle.records import Exposure, RoundRecord, join_exposures


def make_image(*detections, timeline_s=0.0):
    """Return the image with one exposure for each of `detections`."""
    return join_exposures([Exposure(detection, timeline_s) for detection in detections])


def replace_occupancy(record, occupancy):
    """Return a copy of a round or measurement whose exposures detect `occupancy`."""
    exposures = [
        Exposure(replace(detection, occupancy=(occupancy >> bit & 1).astype(bool)), timeline_s)
        for bit, (detection, timeline_s) in enumerate(record.image.exposures)
    ]
    if isinstance(record, RoundRecord):
        record = replace(record, tracked=None)
    return replace(record, image=join_exposures(exposures))


def replace_fault(record, fault):
    """Return a copy of a round or measurement whose exposures all have `fault`."""
    exposures = [
        Exposure(replace(detection, fault=fault), timeline_s)
        for detection, timeline_s in record.image.exposures
    ]
    return replace(record, image=join_exposures(exposures))


def get_timeline_s(record):
    """Return the time of the first exposure of a round or measurement."""
    return record.image.exposures[0].timeline_s


def replace_timeline_s(record, timeline_s):
    """Return a copy of a one-species round or measurement that was taken at `timeline_s`."""
    (exposure,) = record.image.exposures
    return replace(record, image=make_image(exposure.detection, timeline_s=timeline_s))
