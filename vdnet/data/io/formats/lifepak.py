"""The LIFEPAK continuous-waveform XML export, timed in seconds since power-on."""

from __future__ import annotations

import io
import re
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from vdnet.data.io.channels import Channel, Signal
from vdnet.data.io.encoding import decode, parse_float
from vdnet.data.io.files import Unreadable, check_duration, check_samples, content, head
from vdnet.data.io.tables.cells import is_missing
from vdnet.data.io.timebase import join_in_one_unit
from vdnet.errors import warn
from vdnet.recording import Floats
from vdnet.units import Unit

_MAX_DEPTH = 50
_OFFSET = re.compile(r"(-)?(?:(\d+)\.)?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_PIECE_CHARACTERS = 1024**2
_CLOCKS_AGREE_S = 1.0
_MAX_GARBLED_SHARE = 0.05

Block = dict[str, str]
"""The text of each element in one `Waveforms`, and under "<element> unit" its unit."""


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The waveforms of an export, each joined from its blocks."""
    try:
        found = _blocks(decode(content(path)))
    except DefusedXmlException:
        raise Unreadable(
            "its XML declares entities, which no LIFEPAK export does. Export it again."
        ) from None
    if not found:
        raise Unreadable(
            "this XML holds no LIFEPAK waveforms. Of a LIFEPAK export, use the file named "
            "..._Continuous_Waveform.xml; from a ZOLL device, use the JSON export."
        )
    filled = {name: [b for b in blocks if b.get("Data")] for name, blocks in found.items()}
    return [
        Channel(name, _unit((blocks or found[name])[0]), partial(_signal, blocks, str(path)))
        for name, blocks in filled.items()
    ]


def is_recording(path: Path) -> bool:
    """Whether an XML file is a LIFEPAK export of waveforms."""
    return bool(re.search("RecordData|ECGRecord", decode(head(path))))


def _blocks(text: str) -> dict[str, list[Block]]:
    """Each channel's blocks of samples, by the channel's name."""
    found: dict[str, list[Block]] = defaultdict(list)
    name, depth = "", 0
    block: Block = {}
    blocks: list[Block] = []
    # The text is decoded already, so its declaration of an encoding no longer holds.
    source = io.BytesIO(re.sub(r"\A\s*(<\?xml[^>]*>)?", "", text, count=1).encode("utf-8"))
    for event, element in iterparse(source, events=("start", "end")):
        tag = element.tag.rpartition("}")[2]
        depth += 1 if event == "start" else -1
        if depth > _MAX_DEPTH:
            raise Unreadable("its XML is nested too deeply for a LIFEPAK export. Export it again.")
        if event == "start":
            block = {} if tag == "Waveforms" else block
            continue
        if tag == "Waveforms":
            blocks.append(block)
            block = {}
        elif tag == "RecordData":
            if blocks:
                found[name] += blocks
            name, blocks = "", []
        elif tag == "Channel":
            name = (element.text or "").strip()
        else:
            block[tag] = (element.text or "").strip()
            block[f"{tag} unit"] = element.get("unit", "")
        element.clear()
    return found


def _unit(block: Block) -> str:
    return block.get("YValues unit", "")


def _signal(blocks: list[Block], where: str) -> Signal:
    return join_in_one_unit([(_unit(block), _block(block, where)) for block in blocks])


def _block(block: Block, where: str) -> Signal:
    start_s = _seconds(block["XOffset"])
    if start_s is None:
        raise Unreadable(f"the XOffset '{block['XOffset'][:40]}' is no time. Export it again.")
    name = f"the block at {start_s:.0f} s"
    data = block["Data"]
    count = data.count(",") + 1
    check_samples(count)
    stated = parse_float(block.get("NumberOfSamples") or str(count))
    if count == stated + 1 and data.endswith(","):
        data = data[:-1]
    elif count != stated:
        raise Unreadable(f"{name} has {count} samples and states {stated:g}. Export it again.")
    hertz = Unit.of(block["SampleRate unit"] or "Hz").hertz
    if not hertz:
        raise Unreadable(f"{name} gives its rate in '{block['SampleRate unit']}'. Export it again.")
    fs = parse_float(block["SampleRate"]) * hertz
    if fs > 0:
        check_duration(count / fs)
    samples, garbled = _samples(data)
    if len(garbled) > max(1, _MAX_GARBLED_SHARE * count):
        raise Unreadable(f"{name} is full of text such as '{garbled[0][:20]}'. Export it again.")
    if garbled:
        warn(f"{where}: {len(garbled)} samples of {name} are no numbers, and count as lost.")
    for field, used_s, other_s in (
        ("StartSample", start_s, parse_float(block.get("StartSample") or "0") / fs),
        ("Duration", len(samples) / fs, _seconds(block.get("Duration", ""))),
    ):
        if other_s and abs(used_s - other_s) > _CLOCKS_AGREE_S + 1e-3 * abs(used_s):
            warn(
                f"{where}: the {field} of {name} gives {other_s:.0f} s, and not {used_s:.0f} s. "
                "Going by its XOffset and SampleRate."
            )
    return Signal(samples * parse_float(block.get("Scale") or "1"), fs, start_s)


def _seconds(text: str) -> float | None:
    """A time such as `1.02:03:04.5`, with its days first, in seconds."""
    if not (found := _OFFSET.fullmatch(text)):
        return None
    parts = [parse_float(part or "0") for part in found.groups()[1:]]
    return float(np.dot(parts, [86400, 3600, 60, 1])) * (-1 if found[1] else 1)


def _samples(data: str) -> tuple[Floats, list[str]]:
    """Comma-separated numbers, of which any may be missing, and the cells that are neither."""
    garbled = []

    def number(cell: str) -> float:
        with suppress(ValueError):
            return float(cell)
        if not is_missing(cell.strip()):
            garbled.append(cell)
        return np.nan

    pieces, start = [], 0
    while start <= len(data):
        end = data.find(",", start + _PIECE_CHARACTERS)
        end = len(data) if end < 0 else end
        cells = [cell.strip() or "nan" for cell in data[start:end].split(",")]
        try:
            pieces.append(np.array(cells, dtype=float))
        except ValueError:
            pieces.append(np.array([number(cell) for cell in cells]))
        start = end + 1
    return np.concatenate(pieces), garbled
