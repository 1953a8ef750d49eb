"""Tables of events or measurements: CSV, Parquet, workbooks and frames."""

from jaxmttkrp._io.table.tensor import from_table

__all__ = ["from_table"]
