"""The page's replies: a JSON text's length, the text, and the float32 arrays to which it refers.

``static/api.js`` reads them.
"""

import json
import struct

import numpy as np


def encode(reply: object) -> bytes:
    arrays: list[bytes] = []

    def refer(array: np.ndarray) -> dict[str, object]:
        start = sum(map(len, arrays))
        with np.errstate(over="ignore"):
            arrays.append(array.astype("<f4").tobytes())
        return {"float32": start, "shape": array.shape}

    # JSON has no NaN. Going through a second time turns it into null.
    text = json.dumps(json.loads(json.dumps(reply, default=refer), parse_constant=lambda _: None)).encode()
    text += b" " * (-len(text) % 4)
    return b"".join([struct.pack("<I", len(text)), text, *arrays])
