"""Arrays and files as row sources: the shape first, then any range of rows. This is the interface."""

from parsolve.data.blocks import (
    box,
    canonical,
    checksum,
    dense,
    read_only,
    require_finite,
    returned,
    standard,
    vector,
)
from parsolve.data.columns import match_columns
from parsolve.data.containers import RowNames, as_header, as_table, index_of, is_default, is_from, joined
from parsolve.data.files import split_path, without_sides
from parsolve.data.models import Model, is_model, read_model
from parsolve.data.names import (
    Named,
    are_equal,
    bounds_in_column_order,
    entry_names,
    in_column_order,
    in_row_order,
    require_same_order,
    row_order,
    row_orders,
    with_id_column,
)
from parsolve.data.rows import (
    ArrayRows,
    Block,
    DaskRows,
    File,
    LinearOperator,
    LocalPart,
    Rows,
    RowsLike,
    as_rows,
    csr_view,
    is_file,
    local_rows,
)
from parsolve.data.writing import remove_leftovers, replacing, require_writable
