"""A message as bytes. Its arrays lie beside the pickle, so the receiver uses them in place, without a copy."""

import pickle
from typing import Any

import numpy as np

_WORD = 8


def pack(message: Any) -> bytes:
    """The number of pieces, their sizes, and the pieces, each padded to whole words."""
    buffers: list[pickle.PickleBuffer] = []
    pieces = [memoryview(pickle.dumps(message, 5, buffer_callback=buffers.append)), *(each.raw() for each in buffers)]
    header = np.array([len(pieces), *map(len, pieces)], np.int64).tobytes()
    return b"".join([header, *(part for piece in pieces for part in (piece, bytes(-len(piece) % _WORD)))])


def unpack(data: np.ndarray) -> Any:
    words, pieces = data.view(np.int64), []
    place = _WORD * (1 + int(words[0]))
    for size in words[1 : 1 + words[0]].tolist():
        pieces.append(data[place : place + size].data)
        place += size + -size % _WORD
    return pickle.loads(pieces[0], buffers=pieces[1:])
