from collections import OrderedDict
from fractions import Fraction

import numpy as np
import pytest

from artiq_pca.rpc.literal_pyon import decode_pyon


@pytest.mark.parametrize(
    "text", ["1 + 1", "len([])", "().count", "[x for x in ()]", "{**{}}", "numpy", "f'{1}'"]
)
def test_decode_pyon_rejects_non_literals(text):
    with pytest.raises(ValueError, match="only plain values"):
        decode_pyon(text)


@pytest.mark.artiq
def test_decode_pyon_reads_sipyco_output():
    import sipyco.pc_rpc

    pyon_v1 = getattr(sipyco.pc_rpc, "pyon_v1", sipyco.pc_rpc.pyon)
    value = {
        "args": (None, True, -3, -float("inf"), 1e-9, 'é\n"', b"\x00", (1,), []),
        "objects": [{"ping"}, 1 - 2j, -1 + 2j, slice(1, None), Fraction(1, 3), OrderedDict(a=1)],
        "arrays": [np.arange(6, dtype=np.int32).reshape(2, 3), np.zeros((0, 2)), np.float32(0.5)],
    }
    np.testing.assert_equal(decode_pyon(pyon_v1.encode(value) + "\n"), value)
