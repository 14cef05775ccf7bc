"""An artifact is named arrays, plus the request that trained them, from which it can be made again."""

import json
import math
import zlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quietpath.numerics.arrays import Array

FORMAT = 1
_MAGIC = b"QPAF"
_DTYPES = ("<f8", "<i8", "<u4")

Arrays = dict[str, Array]


def as_words(text: str) -> Array:
    """Return JSON text as an array of 32-bit words that an artifact can hold, padded with spaces."""
    encoded = text.encode()
    return np.frombuffer(encoded + b" " * (-len(encoded) % 4), "<u4")


def as_text(words: Array) -> str:
    return words.tobytes().decode()


class CorruptArtifactError(ValueError):
    pass


@dataclass(frozen=True)
class Artifact:
    key: str
    kind: str
    recipe: dict[str, Any]
    arrays: Arrays

    @property
    def size(self) -> int:
        return 1024 + sum(array.nbytes for array in self.arrays.values())

    def to_bytes(self) -> bytes:
        """Return the stored form: magic, CRC-32 of the rest, JSON header's length, header, raw arrays."""
        layout = [[name, array.dtype.str, array.shape] for name, array in self.arrays.items()]
        header = {
            "format": FORMAT,
            "key": self.key,
            "kind": self.kind,
            "recipe": self.recipe,
            "arrays": layout,
        }
        text = json.dumps(header).encode()
        body = b"".join([len(text).to_bytes(4, "little"), text, *(a.tobytes() for a in self.arrays.values())])
        return _MAGIC + zlib.crc32(body).to_bytes(4, "little") + body

    @classmethod
    def from_bytes(cls, stored: bytes) -> Self:
        if stored[:8] != _MAGIC + zlib.crc32(memoryview(stored)[8:]).to_bytes(4, "little"):
            raise CorruptArtifactError("the checksum does not match")
        try:
            offset = 12 + int.from_bytes(stored[8:12], "little")
            header, arrays = json.loads(stored[12:offset]), {}
            if header["format"] != FORMAT:
                raise ValueError(f"format {header['format']} is from a later release")
            for name, dtype, shape in header["arrays"]:
                array = np.frombuffer(stored, _DTYPES[_DTYPES.index(dtype)], math.prod(shape), offset)
                arrays[name] = array.reshape(shape).copy()
                offset += array.nbytes
            return cls(header["key"], header["kind"], header["recipe"], arrays)
        except (KeyError, TypeError, ValueError) as error:
            raise CorruptArtifactError(str(error)) from error
