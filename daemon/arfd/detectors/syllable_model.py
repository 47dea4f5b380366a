"""Encode and decode the file that contains one bird's syllable model.

The file is a title line, a MessagePack map, and the SHA-256 of both.
"""

import hashlib
from dataclasses import dataclass
from functools import lru_cache

import msgspec
import numpy as np

from arfd.detectors.bands import BANDS, TOP_HZ, Floats
from arfd.errors import UsageError

Network = tuple[Floats, ...]  # three layers, each (inputs + 1, outputs) with the biases last

FORMAT = 1
NAME_BYTES = 64
MOST_UNITS = 1024  # in any layer or input
LOWEST_TOP_HZ = 3600.0

# What each network sees, in hops before the newest. These are part of the format.
DELAY = 7  # the segmenter's output is about the hop this long ago
SEGMENTER_TAPS = np.array([0, 2, 4, 5, 6, 7, 8, 9, 10, 12, 14, 17, 21, 27])
CALLER_TAPS = np.array([0, 1, 3, 5, 7, 9, 10, 11, 12, 14, 17, 22, 28, 36, 46, 58, 74, 94])
PARTS = 6  # the namer sees the mean spectrum of each sixth of a segment

_TITLE = b"arfd syllable model\n"
_DIGEST_BYTES = 32
_AGAIN = "Copy it again, or make a new one with `arfd train`."


@dataclass(frozen=True, eq=False)
class SyllableModel:
    """One bird's syllable names, and the three networks that find and name its syllables.

    The last output of `namer` and of `caller` means "none of the names".
    """

    names: tuple[str, ...]
    top_hz: float
    gap_hops: int  # a shorter gap does not end a syllable
    segmenter: Network
    namer: Network
    caller: Network


class _ModelFormat(msgspec.Struct):
    format: int


class _Stored(_ModelFormat):
    names: tuple[str, ...]
    top_hz: float
    gap_hops: int
    networks: list[list[tuple[int, bytes]]]  # a layer's outputs, and its little-endian float32s


def encode_model(model: SyllableModel) -> bytes:
    networks = [
        [(layer.shape[1], layer.astype("<f4").tobytes()) for layer in network]
        for network in (model.segmenter, model.namer, model.caller)
    ]
    stored = _Stored(FORMAT, model.names, model.top_hz, model.gap_hops, networks)
    data = _TITLE + msgspec.msgpack.encode(stored)
    return data + hashlib.sha256(data).digest()


def is_model(data: bytes) -> bool:
    """Return whether the data begins like a model's file. The rest is not checked."""
    return data.startswith(_TITLE)


@lru_cache(64)  # settings are parsed anew for each status and each entry
def decode_model(data: bytes) -> tuple[SyllableModel, str]:
    """Return the model in a file's content, and the file's SHA-256.

    An error's message is written to follow the file's name.
    """
    if not is_model(data):
        raise UsageError(f"is damaged, or is not a model. {_AGAIN}")
    body = data[len(_TITLE) : -_DIGEST_BYTES]
    if hashlib.sha256(_TITLE + body).digest() != data[-_DIGEST_BYTES:]:
        raise UsageError(f"is damaged: its checksum is wrong. {_AGAIN}")
    try:
        if msgspec.msgpack.decode(body, type=_ModelFormat).format > FORMAT:
            raise UsageError("was made by a newer arfd. Upgrade arfd, or train the model again.")
        model = _checked(msgspec.msgpack.decode(body, type=_Stored))
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise UsageError(f"is damaged: {error}. {_AGAIN}") from None
    return model, hashlib.sha256(data).hexdigest()


def _checked(stored: _Stored) -> SyllableModel:
    """Return the stored model, or raise ValueError if it is invalid.

    Every size is checked here, because the kernels check no bounds.
    """
    if not stored.names or not all(0 < len(name.encode()) <= NAME_BYTES for name in stored.names):
        raise ValueError("its names are unusable")
    if not (LOWEST_TOP_HZ <= stored.top_hz <= TOP_HZ and 1 <= stored.gap_hops <= DELAY):
        raise ValueError("its settings are out of range")
    classes = len(stored.names) + 1
    ends = [(len(SEGMENTER_TAPS), 1), (PARTS, classes), (len(CALLER_TAPS), classes)]
    networks = []
    for layers, (spectra, outputs) in zip(stored.networks, ends, strict=True):
        sizes = [spectra * BANDS + 2, *(size for size, _ in layers)]
        if len(layers) != 3 or sizes[-1] != outputs or not all(0 < n <= MOST_UNITS for n in sizes):
            raise ValueError("its layers do not fit together")
        network = tuple(
            np.frombuffer(values, "<f4").astype(np.float32).reshape(inputs + 1, size)
            for inputs, (size, values) in zip(sizes, layers, strict=False)
        )
        if not all(np.isfinite(layer).all() for layer in network):
            raise ValueError("a weight is not a number")
        networks.append(network)
    return SyllableModel(stored.names, stored.top_hz, stored.gap_hops, *networks)
