"""Compressed files and archives, as the standard library writes them."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
from test_files_formats import FORMATS, X, whole
from test_files_models import LP, MPS

from parsolve import InputError
from parsolve.data import File, read_model
from parsolve.data.convert import convert


def zipped(**members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(**members):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


PACKERS = {
    ".gz": lambda name, content: gzip.compress(content),
    ".bz2": lambda name, content: bz2.compress(content),
    ".xz": lambda name, content: lzma.compress(content, preset=0),
    ".zip": lambda name, content: zipped(**{f"__MACOSX/._{name}": b"notes", f"data/{name}": content}),
    ".tar": lambda name, content: tarred(**{f"data/{name}": content}),
    ".tar.gz": lambda name, content: gzip.compress(tarred(**{f"._{name}": b"notes", name: content})),
    ".gz.zip": lambda name, content: zipped(**{f"{name}.gz": gzip.compress(content)}),
}


@pytest.mark.parametrize("ending", PACKERS)
def test_what_is_packed_reads_as_it_does_plain(tmp_path, ending):
    for name in ("plain.csv", "entries.mtx", "plain.parquet", "plain.h5", "old.mat", "classic.nc"):
        FORMATS[name](tmp_path / name)
        (path := tmp_path / f"{name}{ending}").write_bytes(
            PACKERS[ending](name, (tmp_path / name).read_bytes())
        )
        assert np.array_equal(whole(path), X), name
        assert np.array_equal(whole(path, columns=("3", "0")), X[:, [3, 0]]), name
        assert convert(File(str(path)), str(tmp_path / "out.parquet")) == X.shape
    for text, shape in ((MPS, (3, 2)), (LP, (1, 2))):
        (path := tmp_path / f"model{ending}").write_bytes(PACKERS[ending]("model", text.encode()))
        assert read_model(str(path)).A.shape == shape


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped(a=b"1\n", b=b"2\n"), r"several files \('a', 'b'\)"),
        (tarred(a=b"1\n", b=b"2\n"), "several files"),
        (gzip.compress(tarred(a=b"1.5\n" * 300, b=b"2\n")), "several files"),
        (zipped(**{"folder/": b""}), "no file in it"),
        (bz2.compress(b"1,2\n" * 9)[:-5], "cut short"),
        (tarred(a=b"1\n" * 400)[:900], "cut short"),
        (gzip.compress(b""), "empty"),
        (b"\x28\xb5\x2f\xfd" + bytes(9), "Zstandard"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_archive_is_refused_with_its_cause(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr("parsolve.data.formats.archives._STEP", 1000)
    (path := tmp_path / "download").write_bytes(content)
    with pytest.raises(InputError, match=f"download.*{cause}"):
        whole(path)


def test_what_unpacks_beyond_the_memory_is_refused_unparsed(tmp_path, monkeypatch):
    for module in ("base", "archives"):
        monkeypatch.setattr(f"parsolve.data.formats.{module}.free_memory", lambda *_: 10**8)
    monkeypatch.setattr("parsolve.data.formats.archives._LONGEST_TRIAL", 2**23)
    monkeypatch.setattr("parsolve.data.formats.text.tables.open_rows", None)
    megabyte, header = b"0\n" * 2**19, tarfile.TarInfo("a.csv")
    header.size = 10**9
    bombs = {ending: PACKERS[ending]("", megabyte) * 1000 for ending in (".gz", ".bz2", ".xz")}
    bombs[".tar.gz"] = gzip.compress(header.tobuf() + megabyte)
    for ending, content in bombs.items():
        (path := tmp_path / f"bomb{ending}").write_bytes(content)
        for read in (whole, lambda path: read_model(str(path))):
            with pytest.raises(InputError, match=f"bomb{ending}, once unpacked, needs"):
                read(path)


def test_a_start_that_packs_well_does_not_condemn_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr("parsolve.data.formats.archives.free_memory", lambda: 10**6)
    monkeypatch.setattr("parsolve.data.formats.base.free_memory", lambda *_: 10**6)
    monkeypatch.setattr("parsolve.data.formats.base._WORTH_CHECKING", 0)
    monkeypatch.setattr("parsolve.data.formats.archives._STEP", 10**4)
    np.savetxt(path := tmp_path / "a.txt.gz", np.r_[np.zeros(4000), np.random.default_rng(0).random(4000)])
    assert whole(path).shape == (8000, 1)
