"""WFDB's files of samples, in every storage format of its specification, signal(5)."""

from __future__ import annotations

import io

import numpy as np
from numpy.typing import NDArray

from vdnet.data.io.encoding import little_endian, signed
from vdnet.data.io.files import check_samples
from vdnet.recording import Ints

NULL = 0
DIFFERENCES = 8
BITS = {8: 8, 16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12, 310: 10, 311: 10}
BITS |= {508: 8, 516: 16, 524: 24}
"""The resolution of each format. Its lowest value marks a sample as invalid."""

_FLAC = (508, 516, 524)
_FLAC_BLOCK = 2**20


def frames(raw: bytes, form: int, offset: int, per_frame: list[int]) -> Ints:
    """A row for each whole frame, in which each signal has `per_frame` columns."""
    if form in _FLAC:
        return _flac(raw, offset, per_frame)
    check_samples(len(raw) * 8 / BITS[form])
    samples = _unpack(np.frombuffer(raw, np.uint8)[offset:], form)
    width = sum(per_frame)
    return samples[: len(samples) // width * width].reshape(-1, width)


def _unpack(raw: NDArray[np.uint8], form: int) -> Ints:
    if form == 212:
        first, shared, second = _groups(raw, 3).astype(np.int16).T
        pairs = np.c_[first | (shared & 15) << 8, second | (shared >> 4) << 8]
        return signed(pairs.reshape(-1)[: len(raw) * 2 // 3], 12)
    if form in (310, 311):
        word = little_endian(_groups(raw, 4))
        if form == 310:
            triples = np.c_[word >> 1, word >> 17, (word >> 11) & 31 | (word >> 27) << 5]
        else:
            triples = np.c_[word, word >> 10, word >> 20]
        last = (0, 0, 1, 1 if form == 310 else 2)[len(raw) % 4]
        return signed(triples.reshape(-1)[: len(raw) // 4 * 3 + last], 10)
    size = BITS[form] // 8
    rows = raw[: len(raw) // size * size].reshape(-1, size)
    values = little_endian(rows[:, ::-1] if form == 61 else rows)
    offset_binary = form in (80, 160)
    return values ^ np.iinfo(values.dtype).min if offset_binary else values


def _groups(raw: NDArray[np.uint8], size: int) -> NDArray[np.uint8]:
    return np.pad(raw, (0, -len(raw) % size)).reshape(-1, size)


def _flac(raw: bytes, offset: int, per_frame: list[int]) -> Ints:
    """Each signal is a channel of the stream, and `offset` counts samples."""
    import soundfile

    with soundfile.SoundFile(io.BytesIO(raw)) as stream:
        if stream.channels != len(per_frame) or len(set(per_frame)) > 1:
            raise ValueError("its FLAC stream has other channels than its header")
        check_samples(stream.frames * stream.channels)
        bits = int(stream.subtype.removeprefix("PCM_").removeprefix("S"))
        samples = np.concatenate(list(stream.blocks(_FLAC_BLOCK, dtype="int32", always_2d=True)))
    count = max(len(samples) - offset, 0) // per_frame[0]
    samples = samples[offset : offset + count * per_frame[0]] >> (32 - bits)
    by_signal = samples.reshape(count, per_frame[0], len(per_frame)).transpose(0, 2, 1)
    return by_signal.reshape(count, sum(per_frame))
