"""Values that other programs gave, each credited where it stands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmajor as jm

BOX, IRIS = jm.datasets.box26(), jm.datasets.iris()
SPECIES = np.split(IRIS.values, 3)


# R's GPArotation 2025.3-1, with the Cureton-Mulaik weights of lavaan 0.6-14.
@pytest.mark.parametrize(
    ("criterion", "oblique", "normalize", "value"),
    [
        ("varimax", False, None, -1.559121587423244),
        ("varimax", False, "kaiser", -1.6148028905923055),
        ("varimax", False, "cureton-mulaik", -0.46397500721002927),
        ("geomin", True, None, 3.2796300679644226),
        ("geomin", True, "kaiser", 3.3350098980577854),
        ("geomin", True, "cureton-mulaik", 0.9684891426627985),
    ],
)
def test_rotation_of_the_box_problem(criterion, oblique, normalize, value):
    fit = jm.rotate(BOX, criterion, oblique=oblique, normalize=normalize)
    assert_allclose(fit.value, value, rtol=1e-9)


def test_promax_beside_stats_promax_of_r():
    fit = jm.promax(jm.datasets.harman8())
    first = [0.891179, 0.953389, 0.928980, 0.876153, 0.009284, -0.021174, -0.056071, 0.082596]
    second = [0.056930, -0.022455, -0.045786, 0.034510, 0.927103, 0.823093, 0.766635, 0.684735]
    assert_allclose(fit.loadings.T, [first, second], atol=1e-6)
    assert_allclose(fit.phi[0, 1], 0.475753, atol=1e-6)


def test_common_principal_components_beside_jade_and_cpc_of_r():
    """The components are from FG in JADE 2.0-4, and the statistics from cpc 0.1-7."""
    fit = jm.common_principal_components(IRIS, groups=IRIS.groups)
    components = [
        [0.736653, 0.163968, 0.647073, 0.108410],
        [0.246786, 0.834608, -0.465519, -0.160680],
        [0.604748, -0.522106, -0.500236, -0.333840],
        [0.175268, -0.062842, -0.338160, 0.922486],
    ]
    assert_allclose(fit.components, components, atol=2e-6)
    assert_allclose([fit.chi_square, fit.df], [63.909939763691426, 12], rtol=1e-9)
    fit = jm.common_principal_components([np.corrcoef(rows.T) for rows in SPECIES], [50] * 3)
    assert_allclose(fit.chi_square, 34.670920237142035, rtol=1e-9)


def test_joint_diagonalization_beside_pyriemann():
    """rjd in pyRiemann 0.12. frjd in R's JADE 2.0-4 agrees."""
    fit = jm.joint_diagonalize([np.cov(rows.T) for rows in SPECIES])
    assert_allclose(fit.value, 0.028013871178197633, rtol=1e-9)


# Pymanopt 2.2.1 gave the values for this matrix: the best of 20 random starts of its conjugate
# gradients on the Stiefel manifold, with each objective written as it is defined.
Y = np.array([[9, 4, 0, 1, 7], [1, 8, 6, 0, 2], [5, 0, 7, 3, 1], [0, 6, 1, 9, 4], [2, 1, 8, 0, 6]])


@pytest.mark.parametrize(("rank", "residual"), [(2, 156.2772738087222), (3, 110.59821597861169)])
def test_dedicom_beside_pymanopt(rank, residual):
    assert_allclose(jm.dedicom(Y, rank).value, residual, rtol=1e-9)


@pytest.mark.parametrize(
    ("rank", "squared", "columnwise", "value"),
    [
        (1, False, False, 10.242941018731315),
        (2, False, False, 17.130027433143614),
        (2, False, True, 17.894500725470223),
        (1, True, False, 81.16937057694032),
        (2, True, False, 173.26978295175797),
        (2, True, True, 145.61814079389978),
    ],
)
def test_quotients_beside_pymanopt(rank, squared, columnwise, value):
    A = [Y - 4, Y[::-1] - 3]
    C = [(Y @ Y.T + 10 * np.eye(5)) / 50, (Y.T @ Y + 20 * np.eye(5)) / 50]
    fit = jm.quotient_sum(A, C, rank=rank, squared=squared, columnwise=columnwise)
    assert_allclose(fit.value, value, rtol=1e-9)


def test_concordance_beside_concor_of_r():
    """concor 1.0-0.1, on the olive oils of R's pls: colour and texture against chemistry."""
    oils = np.array(
        [
            [21.4, 73.4, 10.1, 79.7, 75.2, 50.3, 0.73, 12.7, 1.9, 0.139, 0.003],
            [23.4, 66.3, 9.8, 77.8, 68.7, 51.7, 0.19, 12.3, 1.678, 0.116, -0.004],
            [32.7, 53.5, 8.7, 82.3, 83.2, 45.4, 0.26, 10.3, 1.629, 0.116, -0.005],
            [30.2, 58.3, 12.2, 81.1, 77.1, 47.8, 0.67, 13.7, 1.701, 0.168, -0.002],
            [51.8, 32.5, 8, 72.4, 65.3, 46.5, 0.52, 11.2, 1.539, 0.119, -0.001],
            [40.7, 42.9, 20.1, 67.7, 63.5, 52.2, 0.26, 18.7, 2.117, 0.142, 0.001],
            [53.8, 30.4, 11.5, 77.8, 77.3, 45.2, 0.24, 15.3, 1.891, 0.116, 0],
            [26.4, 66.5, 14.2, 78.7, 74.6, 51.8, 0.3, 18.5, 1.908, 0.125, 0.001],
            [65.7, 12.1, 10.3, 81.6, 79.6, 48.3, 0.35, 15.6, 1.824, 0.104, 0],
            [45, 31.9, 28.4, 75.7, 72.9, 52.8, 0.19, 19.4, 2.222, 0.158, -0.003],
            [70.9, 12.2, 10.8, 87.7, 88.1, 44.5, 0.15, 10.5, 1.522, 0.116, -0.004],
            [73.5, 9.7, 8.3, 89.9, 89.7, 42.3, 0.16, 8.14, 1.527, 0.1063, -0.002],
            [68.1, 12, 10.8, 78.4, 75.1, 46.4, 0.27, 12.5, 1.555, 0.093, -0.002],
            [67.6, 13.9, 11.9, 84.6, 83.8, 48.5, 0.16, 11, 1.573, 0.094, -0.003],
            [71.4, 10.6, 10.8, 88.1, 88.5, 46.7, 0.24, 10.8, 1.331, 0.085, -0.003],
            [71.4, 10, 11.4, 89.5, 88.5, 47.2, 0.3, 11.4, 1.415, 0.093, -0.004],
        ]
    )
    colour, texture, chemistry = np.hsplit(oils, [3, 6])
    values = [1901.2508373602295, 1.238506551151052, 0.0023859747766009137]
    assert_allclose(jm.concordance([colour, texture], chemistry).values, values, rtol=1e-9)
