"""What a buffer of ours adds to a scanner's header, in the protocol's chunk of keys and values."""

from dataclasses import dataclass

import numpy as np

from rtdssp.arrays import FloatArray
from rtdssp.streams.head_coils import fit_a_head

_VERSION = "1"


@dataclass(frozen=True)
class Notes:
    #: The samples start when a client asks for them, as a replay's do.
    waits: bool = False
    #: The bad channels, by number from 0.
    bads: tuple[int, ...] = ()
    #: The nasion and the ears, which a RES4 lacks.
    coils: FloatArray | None = None
    #: False for the empty notes of another program's buffer.
    are_ours: bool = True

    def encode(self) -> bytes:
        values = {
            "rtdssp": _VERSION,
            "rtdssp.waits": "1" * self.waits,
            "rtdssp.bads": " ".join(map(str, self.bads)),
            "rtdssp.coils": "" if self.coils is None else " ".join(map(repr, self.coils.ravel().tolist())),
        }
        return "".join(f"{key}\0{value}\0" for key, value in values.items() if value).encode() + b"\0"

    @classmethod
    def decode(cls, chunk: bytes) -> "Notes":
        """Another program's chunk gives empty notes. One of ours that is damaged raises ``ValueError``."""
        words = chunk.decode("latin-1").split("\0", 256)
        values = dict(zip(words[::2], words[1::2], strict=False))
        if values.get("rtdssp") != _VERSION:
            return cls(are_ours=False)
        coils = (
            np.array(values["rtdssp.coils"].split(), float).reshape(3, 3)
            if "rtdssp.coils" in values
            else None
        )
        bads = tuple(map(int, values.get("rtdssp.bads", "").split()))
        return cls("rtdssp.waits" in values, bads, coils if coils is not None and fit_a_head(coils) else None)
