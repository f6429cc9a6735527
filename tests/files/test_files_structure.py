"""Sparse matrices whose index arrays are broken. Unchecked, SciPy would follow them and crash the process."""

import numpy as np
import pytest
import scipy.sparse as sp

import parsolve as ps
from parsolve.data import as_rows, dense, standard, vector

X = np.arange(24.0).reshape(4, 6) % 5
FAR = 2**30


def first_is(value):
    return lambda array: np.append(value, array[1:]).astype(array.dtype)


def shorter(array):
    return array[:-1]


COMPRESSED = [
    ("indices", first_is(FAR)),
    ("indices", first_is(-FAR)),
    ("indices", shorter),
    ("indptr", first_is(-FAR)),
    ("indptr", lambda array: np.append(array[:-1], FAR).astype(array.dtype)),
    ("indptr", lambda array: np.r_[0, FAR, array[2:]].astype(array.dtype)),
    ("indptr", shorter),
    ("data", shorter),
]
DAMAGE = [
    *((form, *damage) for form in ("csr", "csc", "bsr") for damage in COMPRESSED),
    ("bsr", "data", lambda blocks: np.ones((len(blocks), 5, 5))),
    ("coo", "coords", lambda coords: (first_is(FAR)(coords[0]), *coords[1:])),
    ("coo", "coords", lambda coords: (*coords[:-1], first_is(-FAR)(coords[-1]))),
    ("coo", "data", shorter),
    ("dia", "data", shorter),
    ("lil", "rows", lambda rows: np.array([[FAR] * len(rows[0]), *rows[1:], []], object)[:-1]),
    ("lil", "data", lambda data: np.array([[1.0] * 1000, *data[1:], []], object)[:-1]),
]


def broken(array, form, part, change):
    matrix = sp.coo_array(array).asformat(form)
    setattr(matrix, part, change(getattr(matrix, part)))
    return matrix


@pytest.mark.parametrize("damage", DAMAGE, ids=lambda damage: "-".join(damage[:2]))
def test_a_broken_matrix_or_vector_is_refused(damage):
    form = damage[0]
    complaint = f"A is not a valid {form.upper()} matrix"
    with pytest.raises(ps.InputError, match=complaint):
        standard(as_rows(broken(X, *damage), "A").read(0, len(X)), "A")
    for flat in (X[1:2], X[:, 1:2], *[X[1]] * (form in ("coo", "csr"))):
        with pytest.raises(ps.InputError, match=complaint):
            vector(broken(flat, *damage), "A")


@pytest.mark.parametrize("form", ["csr", "csc", "bsr", "coo", "dia", "lil", "dok"])
@pytest.mark.parametrize("kind", [sp.coo_array, sp.coo_matrix])
def test_a_sound_one_is_read(form, kind):
    for array in (X, 0 * X, X[:0]):
        rows = as_rows(kind(array).asformat(form), "A")
        assert np.array_equal(dense(standard(rows.read(0, len(rows)), "A")), array)
    assert np.array_equal(vector(kind(X[:, 1:2]).asformat(form), "b"), X[:, 1])


def test_a_huge_matrix_is_no_vector():
    with pytest.raises(ps.InputError, match="b must be a vector"):
        vector(sp.coo_array((10**7, 10**7)), "b")


def complaints(**options):
    found = []
    for form in ("csr", "csc", "bsr"):
        with pytest.raises(ps.InputError) as error:
            ps.feasible_point(ps.Linear(broken(X, form, "indices", first_is(FAR)), None, 1), **options)
        found.append(str(error.value))
    return found


def test_a_solve_refuses_it_on_every_backend(on_backend):
    assert ["its indices point outside it" in found for found in on_backend(complaints)] == [True] * 3
