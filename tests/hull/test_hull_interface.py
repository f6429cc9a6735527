"""Shapes of arguments and results, bad input, the classifier and the example."""

import gc
import re
import runpy
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import support
from hull_checks import distance_by_nnls

import parsolve as ps
from parsolve.hull.auto.working_set import WorkingSet
from parsolve.hull.solve import classify

TRIANGLE = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 1.0]])


def test_a_single_query_gives_scalars_and_vectors():
    hull = ps.Hull(TRIANGLE)
    inside, outside = hull.contains([2, 0.25]), hull.project(np.array([-3, -4]))
    assert inside and inside.inside is True and inside.status is ps.Status.INSIDE
    assert np.allclose(inside.weights.toarray(), [0.25, 0.5, 0.25]) and np.isnan(inside.normal).all()
    assert not outside and outside.distance == 5 and np.allclose(outside.point, 0)
    assert np.allclose(outside.normal, [-0.6, -0.8]) and isinstance(outside.offset, float)


@pytest.mark.parametrize("method", ["auto", "greedy"])
def test_a_batch_gives_arrays_even_if_it_is_empty(method):
    hull = ps.Hull(TRIANGLE)
    for count in (0, 1, 2):
        result = hull.contains(np.ones((count, 2)), method)
        assert result.status.tolist() == ["outside"] * count and result.weights.shape == (count, 3)
    with pytest.raises(ValueError, match="inside.all"):
        bool(result)


def test_named_columns_are_matched():
    pd = pytest.importorskip("pandas")
    hull, queries = (
        ps.Hull(pd.DataFrame(TRIANGLE, columns=["x", "y"])),
        pd.DataFrame({"y": [0.1, 3], "x": [3, 0.1]}),
    )
    assert hull.contains(queries).inside.tolist() == [True, False]
    assert hull.contains(queries.iloc[0]).inside is True
    with pytest.raises(ps.InputError, match="lacks"):
        hull.contains(queries.rename(columns={"x": "z"}))


@pytest.mark.parametrize(
    ("points", "queries", "options", "words"),
    [
        ([[0, 0], [1, np.nan]], [0, 0], {}, "points has nan in row 1, column 1"),
        (sp.csr_array([[0, np.inf]]), [0, 0], {}, "points has inf in row 0"),
        (np.empty((0, 2)), [0, 0], {}, "at least a point"),
        ([1, 2, 3], [0], {}, "must be a matrix"),
        ([[1e200, 0]], [0, 0], {}, "rescale"),
        (TRIANGLE, [[0, 0], [np.inf, 0]], {}, "queries has inf in row 1"),
        (TRIANGLE, [0, 0, 0], {}, "3 columns"),
        (TRIANGLE, np.zeros((2, 2, 2)), {}, "vector or a matrix"),
        (TRIANGLE, [1e149, 0], {}, "too far"),
        (TRIANGLE, [0, 0], {"method": "qhull"}, "one of auto"),
        (TRIANGLE, [0, 0], {"tol": 0}, "tol must be"),
        (TRIANGLE, [0, 0], {"tol": 2}, "below 1"),
        (TRIANGLE, [0, 0], {"seed": -1}, "seed"),
        (TRIANGLE, [0, 0], {"workers": 2}, "Hull"),
        (TRIANGLE, [0, 0], {"method": "spherical", "witness": True}, "witness"),
    ],
)
def test_bad_input(points, queries, options, words):
    with pytest.raises(ps.InputError, match=words):
        ps.Hull(points).contains(queries, **options)


def test_a_hull_lets_go_of_its_points():
    points = TRIANGLE.copy()
    hull, alive = ps.Hull(points), weakref.ref(points)
    assert hull.contains([1, 0.1]) and np.array_equal(points, TRIANGLE)
    hull.close()
    with pytest.raises(ps.InputError, match="closed"):
        hull.contains([1, 0.1])
    del points, hull
    gc.collect()
    assert alive() is None


def test_threads_may_share_a_hull():
    hull, queries = ps.Hull(TRIANGLE), [[x, 0.25] for x in np.linspace(0.1, 6, 12)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda query: hull.contains(query, "spg").inside, queries))
    assert found == [x <= 3 for x, _ in queries]


def test_a_limit_leaves_the_best_iterate_and_no_verdict(monkeypatch):
    monkeypatch.setattr(WorkingSet, "takes_shortcuts", False)
    result = ps.Hull(TRIANGLE).project([-3, -4], max_iter=1)
    assert (result.status, result.inside, result.distance) == ("limit", False, 5) and np.isnan(result.offset)
    assert ps.Hull(TRIANGLE).contains([[1, 1]], time_limit=0).status.tolist() == ["limit"]
    with pytest.raises(RuntimeError, match="did not finish"):
        ps.Hull(TRIANGLE).vertices(max_iter=1)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_nearest_class_hull_wins(form):
    rng = np.random.default_rng(0)
    labels = rng.choice(["ash", "elm", "oak", "yew"], 600)
    points = rng.standard_normal((600, 15)) + 3 * (labels[:, None] == ["ash", "elm", "oak"] * 5)
    queries = points[:40] + 2 * rng.standard_normal((40, 15))
    exact, rough = (classify(form(points), labels, queries, method) for method in ("exact", "witness"))
    truth = np.array([[distance_by_nnls(points[labels == c], q) for c in exact.classes] for q in queries])
    assert np.array_equal(exact.label, exact.classes[truth.argmin(axis=1)])
    assert np.allclose(exact.distance, truth.min(axis=1)) and np.all(rough.distance <= 2 * exact.distance)
    assert np.all(exact.distance_lower <= truth + 1e-9) and np.all(truth <= exact.distance_upper + 1e-9)
    assert np.any(exact.distance_upper - exact.distance_lower > 1e-3)  # a loser was dropped half solved


def test_inside_two_hulls_the_nearest_point_decides():
    model = ps.NearestHullClassifier().fit([[0], [10], [4], [20]], ["a", "a", "b", "b"])
    assert model.predict([[5], [9], [1], [12]]).tolist() == ["b", "a", "a", "b"]


def test_the_classifier_matches_the_columns_of_a_file(tmp_path):
    pd = pytest.importorskip("pandas")
    train, test = pd.DataFrame(TRIANGLE, columns=["x", "y"]), pd.DataFrame({"y": [0, 3], "x": [5, 0]})
    train.to_csv(tmp_path / "train.csv", index=False)
    test.to_csv(tmp_path / "test.csv", index=False)
    model = ps.NearestHullClassifier()
    assert model.fit(train, [1, 2, 3]).predict(tmp_path / "test.csv").tolist() == [2, 3]
    assert model.fit(tmp_path / "train.csv", [1, 2, 3]).predict(test).tolist() == [2, 3]


def test_scikit_learns_estimator_checks():
    checks = pytest.importorskip("sklearn.utils.estimator_checks")
    checks.check_estimator(ps.NearestHullClassifier(), on_skip=None)


def test_the_classifier_in_a_pipeline():
    pytest.importorskip("sklearn")
    from sklearn import datasets, decomposition, model_selection, pipeline

    images, labels = datasets.load_digits(return_X_y=True)
    steps = pipeline.make_pipeline(decomposition.PCA(30), ps.NearestHullClassifier())
    grid = {"nearesthullclassifier__distance": ["exact", "witness"]}
    folds = model_selection.ShuffleSplit(1, test_size=200, random_state=0)
    search = model_selection.GridSearchCV(steps, grid, cv=folds).fit(images, labels)
    assert search.cv_results_["mean_test_score"].min() >= 0.97


def test_the_classifier_without_scikit_learn(monkeypatch):
    for name in ("sklearn", "sklearn.base"):
        monkeypatch.setitem(sys.modules, name, None)
    plain = runpy.run_path(str(support.ROOT / "parsolve/hull/classifier.py"))["NearestHullClassifier"]
    assert plain.__bases__ == (object,)
    assert plain().fit(TRIANGLE, [1, 2, 1]).score([[5, 0], [0, 3]], [2, 1]) == 1
    with pytest.raises(ps.InputError, match="label for each"):
        plain().fit(TRIANGLE, [1, 2])


def test_the_examples_of_the_manual():
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (support.ROOT / "docs/hull.md").read_text(), re.DOTALL):
        exec(example, names)
    assert np.allclose(names["A"] @ names["x"], names["b"]) and names["x"].min() >= 0


def test_the_extrapolation_example(capsys):
    names = runpy.run_path(str(support.ROOT / "examples/extrapolation.py"), run_name="__main__")
    inside, error = names["check"].inside, names["error"]
    assert 0.2 < inside.mean() < 0.8 and error[~inside].mean() > 3 * error[inside].mean()
    assert "outside" in capsys.readouterr().out
