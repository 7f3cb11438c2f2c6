"""Standard output is UTF-8, as vdnet's files are."""

import io
import sys

import pytest

from vdnet.cli import main


def test_standard_output_is_utf8_whatever_the_locale(save, monkeypatch):
    path = save("time_s,Größe (Ω)\n" + "".join(f"{n / 25},{n % 9}\n" for n in range(100)))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit):
        main(["info", str(path)])
    sys.stdout.flush()
    assert "Größe (Ω)" in written.getvalue().decode("utf-8")
