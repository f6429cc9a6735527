"""`NearestHullClassifier`: a scikit-learn estimator where that is installed, and a plain class elsewhere."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, Self, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from parsolve.data import (
    ArrayRows,
    Named,
    RowBlocks,
    RowsLike,
    as_rows,
    in_row_order,
    index_of,
    is_file,
    is_from,
    require_finite,
    standard,
)
from parsolve.errors import InputError, one_of
from parsolve.hull.solve import DISTANCES, classify, tolerance
from parsolve.run import Options, Status

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    _BASES: tuple[type, ...] = ()
else:
    _BASES = (ClassifierMixin, BaseEstimator)

V = TypeVar("V")


class NearestHullClassifier(*_BASES):  # type: ignore[misc]
    """Gives each sample the class whose training samples have the nearest convex hull.

    `distance` is "exact", or "witness" for quicker distances that are right within a factor of 2. A sample
    inside several hulls gets, of those classes, the one with the nearest training sample. Fitting only keeps
    the samples; each `predict` shards them over `backend`.

    >>> X, y = [[0, 0], [0, 4], [3, 0], [3, 4]], ["left", "left", "right", "right"]
    >>> ps.NearestHullClassifier().fit(X, y).predict([[1, 2], [5, 5]]).tolist()
    ['left', 'right']
    """

    def __init__(
        self,
        distance: str = "exact",
        *,
        tol: float = 1e-9,
        backend: Any = "local",
        workers: int | None = None,
    ) -> None:
        self.distance, self.tol, self.backend, self.workers = distance, tol, backend, workers

    def fit(self, X: RowsLike, y: ArrayLike) -> Self:
        """Keep the training samples `X`, one per row, and their labels `y`.

        A path or a Dask array stays where it is, for the shards to read.
        """
        one_of(self.distance, "distance", DISTANCES)
        tolerance(self.tol)
        y = _paired(X, y, "y")
        if _BASES and _in_memory(X):
            X, y = _checked(self, X, y)
        y = np.asarray(y)
        rows = None if isinstance(X, RowBlocks) else as_rows(X, "X")  # blocks have no shape until `predict`
        if y.shape != (count := y.size if rows is None else len(rows),):
            raise InputError(f"y needs a label for each of the {count} rows of X, not shape {y.shape}")
        if _BASES:
            check_classification_targets(y)
        if rows is not None and _in_memory(X):
            columns = tuple(getattr(self, "feature_names_in_", ())) or rows.columns
            points = standard(rows.read(0, len(rows)), "X")
            require_finite(points, "X")
            self._points: RowsLike = ArrayRows(points, "X", columns)
        else:
            self._points = X
            self.__dict__.pop("feature_names_in_", None)
        self.classes_, self._codes = np.unique(y, return_inverse=True)
        if rows is None:
            self.__dict__.pop("n_features_in_", None)
        else:
            self.n_features_in_ = rows.shape[1]
        return self

    def predict(self, X: RowsLike, **options: Unpack[Options]) -> np.ndarray:
        """The class of each row of `X`. A limit or a signal raises `RuntimeError`."""
        if _BASES:
            check_is_fitted(self)
            if _in_memory(X) and _in_memory(self._points):
                X = _checked(self, X, reset=False)
        elif not hasattr(self, "classes_"):
            raise InputError("this NearestHullClassifier is not fitted yet; call fit first")
        options = {"backend": self.backend, "workers": self.workers, **options}
        queries = X if is_file(X) else as_rows(X, "X")
        result = classify(self._points, self._codes, queries, self.distance, tol=self.tol, **options)
        if np.isin(result.status, (Status.LIMIT, Status.INTERRUPTED)).any():
            raise RuntimeError(result.message)
        if np.any(result.status == Status.STALLED):
            warnings.warn(result.message, RuntimeWarning, stacklevel=2)
        return self.classes_[result.label]

    def score(
        self, X: RowsLike, y: ArrayLike, sample_weight: np.ndarray | Sequence[float] | None = None
    ) -> float:
        """The share of the rows of `X` that get their label in `y`."""
        predicted, y = self.predict(X), np.ravel(_paired(X, y, "y"))
        if len(y) != len(predicted):
            raise InputError(f"y has {len(y)} labels but X has {len(predicted)} rows")
        return float(np.average(predicted == y, weights=_paired(X, sample_weight, "sample_weight")))

    def __sklearn_clone__(self) -> Self:
        """Clones share the backend, since a client or a communicator cannot be copied."""
        bare = copy.copy(self).set_params(backend="local")
        return BaseEstimator.__sklearn_clone__(bare).set_params(backend=self.backend)

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _in_memory(X: RowsLike) -> bool:
    """Whether scikit-learn can check `X`. It would load a lazy array, drop a mask, and fail on pydata's."""
    unfit = is_file(X) or hasattr(X, "__dask_graph__") or is_from(X, "sparse") or isinstance(X, RowBlocks)
    return not unfit and not (isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X))


def _paired(X: RowsLike, vector: V, name: str) -> V | np.ndarray:
    """`vector` in the order of the rows of `X`, where both name them."""
    if index_of(vector) is None:
        return vector
    return in_row_order(Named("X", as_rows(X, "X").row_names() if is_file(X) else index_of(X)), vector, name)


def _checked(estimator: NearestHullClassifier, *data: RowsLike, reset: bool = True) -> Any:
    """scikit-learn's own checks, whose wording its tools rely on."""
    try:
        return validate_data(estimator, *data, reset=reset, accept_sparse="csr")
    except ValueError as error:
        raise InputError(str(error)) from None
