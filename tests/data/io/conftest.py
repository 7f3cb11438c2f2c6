"""Writers of the vendors' formats."""

import base64
import io
import json
from types import SimpleNamespace

import numpy as np
import pytest

FS = 50


@pytest.fixture(scope="session")
def zoll():
    """Builds ZOLL exports from frames of `(MsecTime, {wave type: samples})`."""

    def record(msec, waves, wall=None, status=None, fs=FS):
        header = {"MsecTime": msec} | ({"DevDateTime": f"2024-01-01T{wall}"} if wall else {})
        slots = [
            {
                "WaveRec": {
                    "WaveType": kind,
                    "SampleTime": 1e6 / fs,
                    "UnpackedSamples": list(map(int, samples)),
                    "SampleStatus": status or [0] * len(samples),
                }
            }
            for kind, samples in waves.items()
        ]
        return {"ContinWaveRec": {"StdHdr": header, "Waveform": slots}}

    def export(records):
        return json.dumps({"ZOLL": {"FullDisclosure": [{"FullDisclosureRecord": records}]}})

    return SimpleNamespace(record=record, export=export)


@pytest.fixture(scope="session")
def lifepak():
    """Builds LIFEPAK exports from `{(channel, unit): [(XOffset, cells), ...]}`."""

    def export(channels, scale=1, root="<ECGRecord>"):
        text = f'<?xml version="1.0" encoding="Windows-1252"?>\n{root}<Race>Größe</Race><Record>'
        for (name, unit), blocks in channels.items():
            text += f"<RecordData><Channel>{name}</Channel>"
            for offset, cells in blocks:
                text += (
                    f"<Waveforms><XValues><XOffset>{offset}</XOffset><NumberOfSamples>{len(cells)}"
                    f'</NumberOfSamples><SampleRate unit="Hz">{FS}</SampleRate></XValues>'
                    f'<YValues unit="{unit}"><RealValue><Scale>{scale}</Scale>'
                    f"<Data>{','.join(map(str, cells))}</Data></RealValue></YValues></Waveforms>"
                )
            text += "</RecordData>"
        return (text + "</Record></ECGRecord>").encode("cp1252")

    return export


@pytest.fixture(scope="session")
def edf():
    """Builds EDF files, legal or not, from each signal's `(label, unit, range, records)`."""

    def export(signals, onsets=None, reserved="", start="01.02.2010.00.00", notes=(), record_s=1):
        parts = [(*spec, [np.asarray(r, "<i2").tobytes() for r in rows]) for *spec, rows in signals]
        if onsets is not None:
            lists = [f"+{onset}\x14\x14\0" for onset in onsets]
            lists[0] += "".join(f"+{onset}\x14{text}\x14\0" for onset, text in notes)
            size = 2 * len(lists[0]) + 40
            rows = [text.encode().ljust(size, b"\0") for text in lists]
            parts.append(("EDF Annotations", "", (-1, 1), rows))
        labels, units, ranges, records = zip(*parts, strict=True)
        count = len(parts)
        fields = [("0", 168), (start, 16), (256 * (count + 1), 8), (reserved, 44)]
        fields += [(len(records[0]), 8), (record_s, 8), (count, 4)]
        fields += [(label, 16) for label in labels] + [("", 80 * count)]
        columns = [units, *zip(*ranges, strict=True), [-30_000] * count, [30_000] * count]
        fields += [(value, 8) for column in columns for value in column] + [("", 80 * count)]
        fields += [(len(rows[0]) // 2, 8) for rows in records] + [("", 32 * count)]
        header = b"".join(str(value).encode().ljust(size) for value, size in fields)
        return header + b"".join(b"".join(row) for row in zip(*records, strict=True))

    return export


@pytest.fixture(scope="session")
def labchart_matlab():
    """Builds LabChart's variables from `{title: [(samples, fs, unit) for each block]}`."""

    def export(channels, starts_s):
        blocks = [part for block in zip(*channels.values(), strict=True) for part in block]
        units = sorted({unit for *_, unit in blocks if unit}) or ["V"]

        def matrix(values):
            return np.reshape(values, (len(starts_s), len(channels))).T.astype(float)

        sizes = matrix([len(samples) for samples, *_ in blocks])
        ends = matrix(np.cumsum(sizes.T))
        return {
            "data": np.concatenate([samples for samples, *_ in blocks if len(samples)]),
            "datastart": np.where(sizes, ends - sizes + 1, -1),
            "dataend": np.where(sizes, ends, -1),
            "samplerate": matrix([fs for _, fs, _ in blocks]),
            "titles": list(channels),
            "unittext": units,
            "unittextmap": matrix([units.index(unit) + 1 if unit else -1 for *_, unit in blocks]),
            "blocktimes": 737_822 + (36_000 + np.array(starts_s)) / 86_400,
        }

    return export


@pytest.fixture(scope="session")
def vitabel():
    """Builds vitabel cases from each channel's `(name, times, samples, other fields)`."""

    def packed(array):
        file = io.BytesIO()
        np.savez_compressed(file, data=array)
        return base64.b64encode(file.getvalue()).decode()

    def export(channels):
        usual = {"time_start": "2020-02-01 10:00:00", "time_unit": "s", "offset": 0.0}
        saved = [
            {"name": name, "time_index": times, "data": samples} | usual | fields
            for name, times, samples, fields in channels
        ]
        case = {"metadata": {"vitabel version": "0.1.0"}, "data": {"channels": saved, "labels": []}}
        return json.dumps(case, default=packed)

    return export
