"""`Hull.shoot` against linprog, on ordinary and degenerate lines, and after changes of units and order."""

import itertools
import json

import numpy as np
import pytest
import scipy.sparse as sp
from hull_checks import CHANGES, CLOUDS, as_floats, check_lines, mixtures, step_by_linprog

import parsolve as ps
from parsolve.run.result_files import read_result, write_result

SQUARE = np.array([[0.0, 0.0], [2.0, 0.0], [0.0, 2.0], [2.0, 2.0]])


def agree_with_linprog(points, origins, directions, workers=1):
    result = ps.Hull(points, workers=workers).shoot(origins, directions)
    plain = as_floats(points)
    check_lines(plain, origins, directions, result)
    expected = [step_by_linprog(plain, *line) for line in zip(origins, directions, strict=True)]
    np.testing.assert_allclose(result.step, expected, rtol=1e-6, atol=1e-6)
    return result


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", CLOUDS)
def test_steps_match_linprog(kind, seed):
    """Origins at a point, between two, inside and outside. Directions within the cloud's span, or any."""
    rng = np.random.default_rng([seed, *kind.encode()])
    points = CLOUDS[kind](rng, int(rng.integers(20, 150)), int(rng.choice([1, 2, 3, 6, 12])))
    plain = as_floats(points)
    inside = np.vstack([mixtures(rng, plain, 2, among) for among in (1, 2, None)])
    within, anywhere = inside - mixtures(rng, plain, 6), rng.standard_normal(inside.shape)
    within[~within.any(axis=1) | (abs(within).max(axis=1) < 1e-9)] = 1.0
    origins = np.vstack((inside, inside + 3 * within, inside + rng.standard_normal(inside.shape)))
    agree_with_linprog(points, origins, np.vstack((anywhere, -within, anywhere)), workers=1 + seed)


@pytest.mark.parametrize("d", [3, 6])
def test_lines_along_the_edges_and_faces_of_a_polytope_of_bits(d):
    rng = np.random.default_rng(d)
    points = rng.permutation(np.array(list(itertools.product((0.0, 1.0), repeat=d))))[: 3 * 2**d // 4]
    origins, directions = rng.integers(3, size=(40, d)) / 2, rng.integers(-1, 2, size=(40, d)) * 1.0
    directions[~directions.any(axis=1), 0] = 1
    steps = agree_with_linprog(points, origins, directions).step
    turn = np.linalg.qr(rng.standard_normal((d, d)))[0]  # now rounding moves the lines off their faces
    turned = ps.Hull(points @ turn).shoot(origins @ turn, directions @ turn)
    check_lines(points @ turn, origins @ turn, directions @ turn, turned)
    np.testing.assert_allclose(turned.step, steps, atol=1e-8)


@pytest.mark.parametrize("d", [2, 3, 8])
@pytest.mark.parametrize("gap", [0, 1e-7, 1e-3])
def test_lines_that_graze_a_vertex_or_just_miss_it(d, gap):
    rng = np.random.default_rng(d)
    points, (normals, directions) = rng.standard_normal((300, d)), rng.standard_normal((2, 20, d))
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    directions -= np.vecdot(directions, normals)[:, None] * normals
    origins = points[(points @ normals.T).argmax(axis=0)] + gap * normals - 2 * directions
    result = ps.Hull(points).shoot(origins, directions)
    check_lines(points, origins, directions, result)
    np.testing.assert_allclose(result.step, np.nan if gap else 2, atol=1e-6)


def test_the_visibility_of_the_chsh_correlations():
    """Quantum correlations stay local up to a visibility of 1 / sqrt(2) (Clauser et al., 1969)."""
    signs = np.array(list(itertools.product((-1, 1), repeat=2)))
    strategies = np.array([np.outer(a, b).ravel() for a in signs for b in signs])
    result = ps.Hull(strategies).shoot(np.zeros(4), np.array([1, 1, 1, -1]) / np.sqrt(2))
    assert result.step == pytest.approx(2**-0.5) and np.allclose(result.normal, [0.5, 0.5, 0.5, -0.5])


@pytest.mark.filterwarnings("ignore:.*rounding noise")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_problem_has_the_same_steps(change, seed):
    rng, d = np.random.default_rng(seed), 2 + seed
    points, origins = rng.standard_normal((60, d)), 1.5 * rng.standard_normal((12, d))
    ends = origins + 3 * rng.standard_normal((12, d))
    expected = ps.Hull(points).shoot(origins, ends - origins)
    table = CHANGES[change](rng, np.vstack((points, origins, ends)))
    points, origins, ends = np.split(table[:, rng.permutation(table.shape[1])], [60, 72])
    points = rng.permutation(points)
    result = ps.Hull(sp.csr_array(points) if seed == 2 else points).shoot(origins, ends - origins)
    assert result.status.tolist() == expected.status.tolist()
    np.testing.assert_allclose(result.step, expected.step, atol=1e-5)


def test_shapes_signs_and_truth_values():
    hull = ps.Hull(SQUARE)
    hit, miss = hull.shoot([5, 1], [2, 0]), hull.shoot([5, 3], [2, 0])
    assert hit and hit.success is True and hit.status is ps.Status.CONVERGED and hit.step == -1.5
    assert np.allclose([hit.point, hit.weights @ SQUARE, hit.normal], [[2, 1], [2, 1], [1, 0]])
    assert not miss and np.isnan(miss.step) and np.allclose([*miss.normal, miss.offset], [0, 1, 2])
    assert hull.shoot([1, 1], [[1e-30, 0], [0, -1e30]]).step == pytest.approx([1e30, 1e-30], rel=1e-12)
    assert hull.shoot([[1, 1], [1, 0], [3, 0]], [0, 1]).success.tolist() == [True, True, False]
    assert hull.shoot(np.empty((0, 2)), [0, 1]).weights.shape == (0, 4)
    assert hull.shoot([1, 1], [1, 1], max_iter=0).status == "limit"
    assert ps.Hull([[0.1, 0.7]]).shoot([0.4, 0.4], [[-1, 1], [1, 1]]).step[0] == pytest.approx(0.3)
    assert hull.shoot([1 - 3e8, 1 - 1e8], [3, 1]).step == pytest.approx(1e8 + 1 / 3, abs=1e-6)


def test_rows_and_columns_are_paired_by_name():
    pd = pytest.importorskip("pandas")
    hull = ps.Hull(pd.DataFrame(SQUARE, columns=["x", "y"]))
    origins = pd.DataFrame({"x": [0.5, 1.0], "y": [0.5, 0.5]}, index=["a", "b"])
    directions = pd.DataFrame({"y": [-1, 0], "x": [0, 1]}, index=["b", "a"])
    assert hull.shoot(origins, directions).step == pytest.approx([1.5, 0.5])
    assert hull.shoot(origins, directions, exclude=pd.Series({"b": 2, "a": 3})).step == pytest.approx(
        [1, 0.5]
    )
    with pytest.raises(ps.InputError, match="no row named"):
        hull.shoot(origins, directions.rename({"b": "c"}))


@pytest.mark.parametrize(
    ("origins", "directions", "words"),
    [
        ([1, 1], [[1, 0], [0, 0]], "row 1 of directions is zero"),
        ([1, 1], [np.nan, 0], "directions has nan"),
        ([np.inf, 1], [1, 0], "origins has inf"),
        ([1, 1], [1e-200, 0], "proportion"),
        ([1, 1], [1, 0, 0], "3 columns"),
        (np.ones((3, 2)), np.ones((2, 2)), "3 origins but 2 directions"),
    ],
)
def test_bad_lines(origins, directions, words):
    with pytest.raises(ps.InputError, match=words):
        ps.Hull(SQUARE).shoot(origins, directions)


def test_the_command_and_its_evidence(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "phases.csv").write_text("x,energy\n0,0\n1,0\n0.5,-1\n")
    (tmp_path / "new.csv").write_text("name,energy,x\nabove,-0.3,0.25\nbelow,-1.5,0.5\nbeside,0,2\n")
    (tmp_path / "down.csv").write_text("energy,x\n-1,0\n")
    command = "hull", "phases.csv", "new.csv", "--id", "name", "--direction"
    assert "line above: step 0.2\n" in cli(*command, "0,-1", "--out", "rows.csv")[1]
    assert (tmp_path / "rows.csv").read_text().startswith("id,status,step,point_x,point_energy")
    assert cli(*command, "0,-1", "--project")[0] == cli(*command, "0,0")[0] == 2
    for direction in ("down.csv", "0,-1"):
        found = json.loads(cli(*command, direction, "--json", "--out", "r.npz")[1])
        assert found["step"] == pytest.approx([0.2, -0.5, None]) and cli("verify", "r.npz")[0] == 0

    def short(fields):  # a point of the hull on the line, but not the last
        fields["step"][0], fields["point"][0] = 0.0, [0.25, -0.3]
        fields["weights"] = sp.vstack((sp.csr_array([[0.6, 0.1, 0.3]]), fields["weights"][1:]))

    forgeries = [
        short,
        lambda fields: fields["step"].__setitem__(0, 0.3),
        lambda fields: fields["offset"].__setitem__(1, fields["offset"][1] - 0.1),
        lambda fields: fields["normal"].__setitem__(2, [0.8, 0.6]),
        lambda fields: fields["status"].__setitem__(0, "outside"),
    ]
    for forge in forgeries:
        forge((result := read_result("r.npz")).fields)
        write_result("forged.npz", result)
        assert cli("verify", "forged.npz")[0] == 1
