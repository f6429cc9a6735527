"""NIST's Statistical Reference Datasets for nonlinear regression: the 27 models, and a file reader."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from numpy.polynomial.polynomial import polyval


def _rational(degree: int) -> Callable[..., np.ndarray]:
    return lambda b, t: polyval(t, b[: degree + 1]) / (1 + t * polyval(t, b[degree + 1 :]))


def _wave(t: np.ndarray, period: complex, even: complex, odd: complex) -> np.ndarray:
    return even * cos(2 * pi * t / period) + odd * sin(2 * pi * t / period)


def _peak(t: np.ndarray, height: complex, center: complex, width: complex) -> np.ndarray:
    return height * exp(-(((t - center) / width) ** 2))


_FAMILIES: dict[str, Callable[..., np.ndarray]] = {
    "Bennett5": lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, t: b[0] * (1 - exp(-b[1] * t)),
    "Chwirut1 Chwirut2": lambda b, t: exp(-b[0] * t) / (b[1] + b[2] * t),
    "DanWood": lambda b, t: b[0] * t ** b[1],
    "ENSO": lambda b, t: b[0] + _wave(t, 12, *b[1:3]) + _wave(t, *b[3:6]) + _wave(t, *b[6:]),
    "Eckerle4": lambda b, t: _peak(t, b[0] / b[1], b[2], b[1] * 2**0.5),
    "Gauss1 Gauss2 Gauss3": lambda b, t: b[0] * exp(-b[1] * t) + _peak(t, *b[2:5]) + _peak(t, *b[5:]),
    "Hahn1 Thurber": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, t: np.sum([b[i] * exp(-b[i + 1] * t) for i in (0, 2, 4)], 0),
    "MGH09": lambda b, t: b[0] * (t**2 + t * b[1]) / (t**2 + t * b[2] + b[3]),
    "MGH10": lambda b, t: b[0] * exp(b[1] / (t + b[2])),
    "MGH17": lambda b, t: b[0] + b[1] * exp(-t * b[3]) + b[2] * exp(-t * b[4]),
    "Misra1b": lambda b, t: b[0] * (1 - (1 + b[1] * t / 2) ** -2),
    "Misra1c": lambda b, t: b[0] * (1 - (1 + 2 * b[1] * t) ** -0.5),
    "Misra1d": lambda b, t: b[0] * b[1] * t / (1 + b[1] * t),
    "Nelson": lambda b, t, heat: b[0] - b[1] * t * exp(-b[2] * heat),
    "Rat42": lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)),
    "Rat43": lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)) ** (1 / b[3]),
    "Roszman1": lambda b, t: b[0] - b[1] * t - arctan(b[2] / (t - b[3])) / pi,
}
MODELS = {name: model for names, model in _FAMILIES.items() for name in names.split()}


@dataclass(frozen=True, eq=False)
class Regression:
    name: str
    data: tuple[np.ndarray, ...]
    """The response, then the predictors."""
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def fun(self, b: np.ndarray, y: np.ndarray, *predictors: np.ndarray) -> np.ndarray:
        return MODELS[self.name](b, *predictors) - y

    def jac(self, b: np.ndarray, *rows: np.ndarray) -> np.ndarray:
        """Exact to rounding, by the complex step."""
        return np.column_stack([self.fun(b + step, *rows).imag for step in 1e-100j * np.eye(len(b))]) * 1e100

    def digits(self, b: np.ndarray) -> float:
        """How many digits the worst entry of `b` shares with its certified value, which has 11."""
        return float(-np.log10(max(abs(b / self.certified - 1).max(), 1e-11)))


def read_regression(path: str | os.PathLike[str]) -> Regression:
    name, lines = Path(path).stem, Path(path).read_text().splitlines()
    table = np.loadtxt([line.partition("=")[2] for line in lines if re.match(r"\s*b\d+ *=", line)]).T
    y, *predictors = np.loadtxt(lines[60:]).T
    return Regression(name, (np.log(y) if name == "Nelson" else y, *predictors), table[:2], *table[2:])
