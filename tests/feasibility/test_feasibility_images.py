"""`parsolve feasible` where x is an image."""

import numpy as np
import pytest
from PIL import Image

import parsolve as ps

A = np.random.default_rng(0).normal(size=(12, 24))
SOLVE = "feasible", "A.npy", "--equal", 1, "--method", "ppsa"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)


@pytest.mark.parametrize(("text", "shape"), [("4,6", (4, 6)), ("2x3x4", (2, 3, 4))])
def test_the_command_superiorizes_as_the_function_does(text, shape, cli):
    flags = "--superiorize", "tv", "--shape", text, "--image", "x.npy", "--plot", "p.png", "--out", "r.npz"
    assert cli(*SOLVE, *flags)[0] == 0 and cli("verify", "r.npz")[0] == 0
    merit, system = ps.TotalVariation(shape), ps.Linear(A, equal=1)
    steered = ps.feasible_point(system, method="ppsa", superiorize=merit).x
    np.testing.assert_allclose(np.load("x.npy"), steered.reshape(shape), atol=1e-9)
    assert merit(steered) < merit(ps.feasible_point(system, method="ppsa").x)


def test_pictures_hold_x_row_by_row(cli):
    for name in ("x.tif", "x.png"):
        assert cli(*SOLVE, "--shape", "4,6", "--image", name, "--out", "r.npz")[0] == 0
    with np.load("r.npz") as saved, Image.open("x.tif") as floats, Image.open("x.png") as grey:
        x = saved["x"].reshape(4, 6)
        assert np.array_equal(floats, x.astype(np.float32))
        np.testing.assert_allclose(grey, np.interp(x, (x.min(), x.max()), (0, 255)), atol=0.501)


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        ("--superiorize tv", "24 unknowns make no square image; give --shape"),
        ("--shape 5,5", "has 25 pixels, but there are 24 unknowns"),
        ("--shape -4,-6", "whole numbers"),
        ("--shape 2,3,4 --image x.png", "cannot hold a volume"),
        ("--image x.jpg", "must end in .npy"),
        ("--image A.npy", "would overwrite an input"),
        ("--image x.png --plot x.png", "would overwrite the file of --plot"),
    ],
)
def test_mistakes_are_refused(flags, text, cli):
    code, out, err = cli(*SOLVE, *flags.split())
    assert (code, out) == (2, "") and text in err
