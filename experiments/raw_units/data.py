"""The data sets, and the inputs that both sides of a comparison are given."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from sklearn.datasets import load_breast_cancer, load_wine

Array = npt.NDArray[Any]


@dataclass(frozen=True)
class Data:
    rows: Array
    groups: Array

    @property
    def parts(self) -> list[Array]:
        return [self.rows[self.groups == group] for group in np.unique(self.groups)]

    @property
    def covariances(self) -> Array:
        return np.stack([np.cov(part.T) for part in self.parts])

    @property
    def total(self) -> Array:
        """The covariance matrix of all rows."""
        return np.cov(self.rows.T)

    @property
    def loadings(self) -> Array:
        """Of three principal components. They are an input, so their accuracy is not at issue."""
        variances, axes = np.linalg.eigh(self.total.astype(float))
        return (axes * np.sqrt(variances))[:, ::-1][:, :3]

    @property
    def salient(self) -> Array:
        """The first half of the variables marks one component, and the rest the other."""
        first = np.arange(self.rows.shape[1]) < self.rows.shape[1] // 2
        return np.column_stack([first, ~first])

    @property
    def thirds(self) -> list[Array]:
        """The variables as two blocks and a table y."""
        return np.array_split(self.rows, 3, axis=1)


def state() -> Data:
    """U.S. Department of Commerce, Bureau of the Census (1977), as distributed with R."""
    lines = Path(__file__).with_name("state.csv").read_text().splitlines()
    _, *records = csv.reader(line for line in lines if not line.startswith("#"))
    regions = [record[-1] for record in records]
    rows = np.array([record[1:-1] for record in records], float)
    # Numbered by first appearance, since the squared quotients pair the groups by position.
    return Data(rows, np.array([regions.index(region) for region in regions]))


def data_sets() -> dict[str, Data]:
    return {
        "wine": Data(*load_wine(return_X_y=True)),
        "breast cancer": Data(*load_breast_cancer(return_X_y=True)),
        "state.x77": state(),
    }
