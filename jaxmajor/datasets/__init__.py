"""Small published data sets, with their labels and credit."""

import csv as _csv
from importlib import resources as _resources

import numpy as _np

from jaxmajor._inputs.loadings import Loadings as _Loadings
from jaxmajor.datasets._measurements import Measurements

__all__ = ["Measurements", "box26", "harman8", "harman24", "iris"]


def harman8() -> _Loadings:
    """Eight physical variables on two unrotated factors."""
    return _loadings(
        "harman8",
        "Harman (1976), Modern Factor Analysis, 3rd ed.; Harman8 of the R package GPArotation",
    )


def harman24() -> _Loadings:
    """Twenty-four psychological tests of 145 children, on four unrotated factors."""
    return _loadings(
        "harman24",
        "Holzinger and Swineford's tests, in Harman (1976); "
        "maximum-likelihood factors of R's Harman74.cor, by factanal",
    )


def box26() -> _Loadings:
    """Twenty-six functions of the three sides of boxes, known for their local optima."""
    return _loadings(
        "box26", "Thurstone (1947), Multiple Factor Analysis; box26 of the R package GPArotation"
    )


def iris() -> Measurements:
    """Four measurements, in centimetres, of 50 flowers from each of three species."""
    species, variables, values = _table("iris")
    source = "Collected by Anderson (1935) and published by Fisher (1936); R's iris"
    return Measurements(values=values, variables=variables, groups=species, source=source)


def _loadings(name: str, source: str) -> _Loadings:
    variables, factors, values = _table(name)
    return _Loadings(values=values, variables=variables, factors=factors, source=source)


def _table(name: str) -> tuple[tuple[str, ...], tuple[str, ...], "_np.ndarray"]:
    text = _resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8")
    header, *rows = _csv.reader(text.splitlines())
    return tuple(r[0] for r in rows), tuple(header[1:]), _np.array([r[1:] for r in rows], float)
