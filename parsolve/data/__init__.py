"""Arrays and files as row sources: the shape first, then any range of rows. This is the interface.

Each module imports only from those below it:

    convert/               `parsolve convert`, which alone is imported by its own name
    settling               what several files must agree on: the rows to drop, and their columns
    names, arguments       pairing inputs by their names; vectors and bounds
    stacks                 building the blocks of `row_blocks`
    sources                `as_rows`, from anything that a user gives
    formats/               a module for each file format
    blocks                 rows in the form that kernels expect
    rows, containers       what a row source is; the arrays and frames of other libraries
    headers, structure     names of rows and columns; checks of sparse matrices
    writing                writing a file by rename
"""

from parsolve.data.arguments import box, compact_vector, flattened_bounds, vector
from parsolve.data.blocks import canonical, checksum, dense, read_only, require_finite, returned, standard
from parsolve.data.containers import as_table, index_of, is_from
from parsolve.data.formats.base import require_memory
from parsolve.data.formats.models import Model, is_model, read_model
from parsolve.data.formats.paths import is_glob, is_present, parts_of, split_path
from parsolve.data.formats.text.decoding import Text
from parsolve.data.headers import RowNames, as_header, is_default, joined
from parsolve.data.names import (
    Named,
    are_equal,
    bounds_in_column_order,
    entry_names,
    in_column_order,
    in_row_order,
    match_columns,
    require_same_order,
    row_order,
    row_orders,
    with_id_column,
    without_sides,
)
from parsolve.data.rows import (
    ArrayRows,
    Block,
    File,
    LinearOperator,
    LocalPart,
    RowBlocks,
    Rows,
    RowsLike,
    csr_view,
    is_file,
    local_rows,
    row_blocks,
)
from parsolve.data.settling import with_same_indices, without_missing
from parsolve.data.sources import DaskRows, as_rows, flattened
from parsolve.data.stacks import Outline, Stack, StackedOperator, StackOrder, common_outline
from parsolve.data.writing import remove_leftovers, replacing, require_writable
