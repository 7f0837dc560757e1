"""A cursor that an idle kernel left far ahead of the RTIO counter."""

import pytest

pytestmark = pytest.mark.artiq

SECOND_MU = 1_000_000_000


@pytest.mark.parametrize(
    ("lead_s", "is_connected", "expected_wait_s"),
    [(21, False, 0), (0.9, False, 0.9), (21, True, 21)],
    ids=["idle kernel", "handover", "own earlier kernel"],
)
def test_stale_cursor_is_reset_only_if_inherited(make_desk, lead_s, is_connected, expected_wait_s):
    desk = make_desk()
    experiment = desk.prepare("pca_rearrange.py", cycles=1, ideal=True)
    desk.core._rtio.now_mu = round(lead_s * SECOND_MU)
    if is_connected:
        desk.core.comm.socket = object()
    events = desk.core.record().events
    # As in an ndscan scan, no core.reset() precedes the first shot.
    with experiment.array:
        assert experiment.array.assemble()
    first_event_mu = events[0][0]
    assert first_event_mu / SECOND_MU == pytest.approx(expected_wait_s, abs=0.05)
