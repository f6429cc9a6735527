"""Arrays and files as row sources: the shape first, then any range of rows."""

from parsolve.data.rows import ArrayRows, Block, File, Rows, local_rows

__all__ = ["ArrayRows", "Block", "File", "Rows", "local_rows"]
