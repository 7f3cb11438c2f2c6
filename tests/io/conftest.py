"""One simulated recording, and writers that save it in every format."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

FS = 50


@pytest.fixture(scope="session")
def signal():
    """90 s of impedance to 1 mΩ and CO2 to 0.1 mmHg, which every format can hold exactly."""
    time_s = np.arange(90 * FS) / FS
    peak_s = 4 + np.cumsum(np.random.default_rng(0).uniform(4, 7, 14))
    breaths = np.exp(-(((time_s[:, None] - peak_s) / 0.7) ** 2)).sum(axis=1)
    ohm = 20 + breaths + 0.6 * np.sin(2 * np.pi * 1.7 * time_s)
    return SimpleNamespace(
        fs=FS, time_s=time_s, ohm=ohm.round(3), co2=(35 * (1 - breaths.clip(0, 1))).round(1)
    )


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def write(content, name="case.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write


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
