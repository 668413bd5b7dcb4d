import pytest

from harmophase.formats.isolation import IsolatedReader
from harmophase.formats.objections import refusing_damage


@pytest.fixture
def in_process(monkeypatch, tmp_path):
    """Run the isolated readers here. A child takes most of a second, and `test_isolation` covers it."""

    def read(reader, data, limits):
        (tmp_path / "input").write_bytes(data)
        with refusing_damage(reader.kind):
            return reader.read(tmp_path / "input", limits)

    monkeypatch.setattr(IsolatedReader, "__call__", read)
