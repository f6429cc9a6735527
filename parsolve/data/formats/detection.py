"""Which format a path has. To add one, write its module and give it a line in `FORMATS`."""

import os
import re
import zipfile
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from parsolve.data.formats.archives import unpacked
from parsolve.data.formats.base import require_file
from parsolve.data.formats.models import HEAD, model_form
from parsolve.data.formats.paths import is_glob, is_present
from parsolve.data.formats.text.decoding import Text
from parsolve.errors import InputError


@dataclass(frozen=True)
class Format:
    module: str
    """It has `open_rows(request: Request) -> Rows`, and is imported when such a file is first opened."""
    signatures: tuple[bytes, ...] = ()
    """What such a file starts with."""
    endings: tuple[str, ...] = ()
    """They decide if no format's signature fits."""
    has_members: bool = False
    """Whether path:name is one of the file's arrays. Otherwise it is a column."""
    is_table: bool = False
    """Whether the module chooses the columns that a `File` asks for. Otherwise they go by position."""
    is_text: bool = False
    """Whether the module reads a packed file as it is."""
    library: str | None = None
    """What the module imports that only an extra installs."""

    def reader(self, name: str) -> ModuleType:
        if self.library and find_spec(self.library) is None:
            raise InputError(
                f"{name} needs the {self.module} extra: run `pip install {_PACKAGES[self.library]}`"
            )
        return import_module(f"{__package__}.{self.module}")


_PACKAGES = {"zarr": "zarr", "python_calamine": "python-calamine", "sklearn": "scikit-learn"}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER = 512  # bytes of text that MATLAB 7.3 writes before that signature
_OLD_OFFICE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_ZARR_MARKS = {"zarr.json", ".zarray", ".zgroup"}
_LIBSVM_LINE = re.compile(r"[-+.\d][^\s:]*(\s+qid:\d+)?(\s+\d+:[^\s:]+)*")
_TIME_OF_DAY = re.compile(r"\S+(\s+\d\d?:\d\d)*")
_LINES_JUDGED = 20

FORMATS = (
    Format("npy", (b"\x93NUMPY",), (".npy",)),
    NPZ := Format("npz", (b"PK\x03\x04", b"PK\x05\x06"), (".npz",), has_members=True),
    PARQUET := Format("parquet", (b"PAR1\x15",), (".parquet",), is_table=True),
    Format("matlab", (b"MATLAB 5.0 MAT-file",), (".mat",), has_members=True),
    HDF5 := Format("hdf5", (_HDF5_SIGNATURE,), (".h5", ".hdf5"), has_members=True),
    Format("netcdf", (b"CDF\x01", b"CDF\x02", b"CDF\x05"), has_members=True),
    # These are folders or zip files, and are told by what they hold.
    ZARR := Format("zarr", has_members=True, library="zarr"),
    XLSX := Format("xlsx", has_members=True, is_table=True, library="python_calamine"),
    # Text may be in any encoding, so it is decoded to tell these apart.
    MARKET := Format("market", is_text=True),
    MODEL := Format("models", is_text=True),
    LIBSVM := Format("libsvm", is_table=True, is_text=True, library="sklearn"),
    TABLE := Format("text.tables", is_table=True, is_text=True),
)


def format_of(path: str) -> Format:
    """The format of what `path` holds, once it is unpacked."""
    if os.path.isdir(path):
        return ZARR if _ZARR_MARKS & set(os.listdir(path)) else PARQUET
    if is_glob(path) and is_present(path):
        return PARQUET
    require_file(path)
    with unpacked(path) as content:
        start = content.stream.read(_MATLAB_HEADER + len(_HDF5_SIGNATURE))
    if start.startswith(_OLD_OFFICE):
        raise InputError(f"{path} is an .xls spreadsheet, or has a password; save it as plain .xlsx or CSV")
    signed = [kind for kind in FORMATS if start.startswith(kind.signatures)]
    if signed == [NPZ] and not content.packed:
        return _zip_format(path)
    if not signed and start[_MATLAB_HEADER:] == _HDF5_SIGNATURE:
        return HDF5
    ending = os.path.splitext(content.name)[1].lower()
    return (signed or [kind for kind in FORMATS if ending in kind.endings] or [_text_format(path, ending)])[0]


def _zip_format(path: str) -> Format:
    with zipfile.ZipFile(path) as archive:
        members = set(archive.namelist())
    if "xl/workbook.xml" in members:
        return XLSX
    if members & {"[Content_Types].xml", "mimetype"}:
        raise InputError(f"{path} is a spreadsheet or document other than .xlsx; save it as .xlsx or CSV")
    return ZARR if members & _ZARR_MARKS else NPZ


def _text_format(path: str, ending: str) -> Format:
    with Text(path) as text:
        head = text.read(HEAD)
    if model_form(text.own_name, head):
        return MODEL
    if ending == ".mtx" or head.lstrip("% ").lower().startswith("matrixmarket"):
        return MARKET
    return LIBSVM if ending in (".svm", ".libsvm", ".svmlight") or _is_libsvm(head) else TABLE


def _is_libsvm(head: str) -> bool:
    lines = [line.partition("#")[0].strip() for line in head.split("\n", _LINES_JUDGED)[:_LINES_JUDGED]]
    lines = list(filter(None, lines))
    return all(map(_LIBSVM_LINE.fullmatch, lines)) and not all(map(_TIME_OF_DAY.fullmatch, lines))
