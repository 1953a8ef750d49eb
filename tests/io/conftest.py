import pytest

from jaxmttkrp._io.table import delimited, from_table, parquet, sources, totals


@pytest.fixture
def read_table(tmp_path):
    """`from_table` on a file with this text or these bytes."""

    def read(data, modes=("shop", "item"), value="sales", **options):
        (path := tmp_path / "t.csv").write_bytes(data.encode() if isinstance(data, str) else data)
        return from_table(path, modes, value, **options)

    return read


@pytest.fixture
def small_batches(monkeypatch):
    """A few rows at a time, as if the file were large."""
    monkeypatch.setattr(sources, "_CHUNK_BYTES", 64)
    monkeypatch.setattr(delimited, "SAMPLE_LINES", 2)
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 7)
    monkeypatch.setattr(totals, "_FIRST_CHECK", 16)
