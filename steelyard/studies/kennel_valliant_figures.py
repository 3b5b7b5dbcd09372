"""The published figures of Kennel and Valliant (2019), tables 3.3 and 3.5.

Each list has the six designs: srs fixed, srs epsem and pps epsem, each with the smaller and then
the larger number of clusters.
"""

from typing import NamedTuple


class Figures(NamedTuple):
    mean_squared_errors: list[float]
    ratios: dict[str, list[float]]
    """The mean variance estimate over the mean squared error."""
    coverage: dict[str, list[float]]


THIRD_GRADE = Figures(
    [218.96, 66.66, 114.08, 50.10, 121.57, 41.32],
    {
        "poisson": [0.76, 0.87, 0.73, 0.82, 0.66, 0.91],
        "taylor": [0.75, 1.11, 0.79, 1.06, 0.73, 1.19],
        "jackknife_linearized": [0.88, 1.16, 0.85, 1.10, 0.78, 1.24],
        "sandwich": [0.87, 1.15, 0.82, 1.08, 0.74, 1.22],
        "hat_sandwich": [1.26, 1.32, 1.09, 1.25, 0.95, 1.36],
        "hat_jackknife_uncentred": [2.22, 1.54, 1.50, 1.46, 1.23, 1.54],
        "closed_form_jackknife": [2.03, 1.49, 1.44, 1.43, 1.19, 1.51],
        "hat_jackknife": [2.22, 1.55, 1.56, 1.49, 1.28, 1.57],
        "sandwich, fpc": [0.71, 0.73, 0.67, 0.68, 0.60, 0.74],
        "hat_sandwich, fpc": [1.02, 0.83, 0.88, 0.79, 0.76, 0.83],
        "hat_jackknife_uncentred, fpc": [1.81, 0.97, 1.22, 0.92, 0.99, 0.93],
        "closed_form_jackknife, fpc": [1.66, 0.94, 1.17, 0.90, 0.95, 0.92],
        "hat_jackknife, fpc": [1.81, 0.98, 1.27, 0.94, 1.03, 0.95],
    },
    {
        "poisson": [90.7, 92.8, 91.2, 92.2, 90.0, 94.1],
        "taylor": [90.5, 95.0, 91.2, 95.1, 91.1, 97.0],
        "jackknife_linearized": [93.2, 96.1, 92.4, 96.0, 92.0, 96.9],
        "sandwich": [92.7, 96.0, 92.3, 95.7, 91.5, 96.8],
        "hat_sandwich": [95.4, 97.1, 94.3, 96.9, 94.1, 97.4],
        "hat_jackknife_uncentred": [98.0, 97.7, 97.3, 97.9, 96.1, 97.9],
        "closed_form_jackknife": [97.6, 97.7, 96.8, 97.8, 95.8, 97.9],
        "hat_jackknife": [98.1, 97.7, 97.5, 97.9, 96.7, 98.0],
        "sandwich, fpc": [89.4, 89.8, 89.5, 88.7, 87.8, 90.6],
        "hat_sandwich, fpc": [93.3, 92.2, 92.5, 91.6, 91.6, 92.2],
        "hat_jackknife_uncentred, fpc": [96.6, 93.8, 94.9, 93.7, 94.3, 94.1],
        "closed_form_jackknife, fpc": [95.7, 93.4, 94.8, 93.3, 93.7, 94.0],
        "hat_jackknife, fpc": [96.9, 93.9, 95.4, 93.7, 94.6, 94.4],
    },
)

SIMULATED = Figures(
    [156.29, 23.07, 117.18, 19.63, 105.64, 25.24],
    {
        "poisson": [0.91, 1.11, 0.91, 1.13, 1.01, 0.89],
        "taylor": [0.94, 1.13, 0.91, 1.17, 1.01, 0.90],
        "jackknife_linearized": [0.91, 1.13, 0.92, 1.15, 1.02, 0.90],
        "sandwich": [0.91, 1.13, 0.92, 1.14, 1.02, 0.90],
        "hat_sandwich": [1.03, 1.15, 0.96, 1.16, 1.07, 0.91],
        "hat_jackknife_uncentred": [1.50, 1.17, 1.03, 1.18, 1.13, 0.93],
        "closed_form_jackknife": [1.48, 1.17, 1.03, 1.18, 1.12, 0.93],
        "hat_jackknife": [1.50, 1.17, 1.03, 1.18, 1.13, 0.93],
        "sandwich, fpc": [0.90, 1.07, 0.91, 1.09, 1.01, 0.85],
        "hat_sandwich, fpc": [1.02, 1.09, 0.96, 1.11, 1.05, 0.86],
        "hat_jackknife_uncentred, fpc": [1.48, 1.11, 1.02, 1.12, 1.12, 0.88],
        "closed_form_jackknife, fpc": [1.47, 1.11, 1.01, 1.12, 1.11, 0.88],
        "hat_jackknife, fpc": [1.48, 1.11, 1.02, 1.13, 1.12, 0.88],
    },
    {
        "poisson": [93.5, 95.0, 94.1, 96.0, 93.9, 92.0],
        "taylor": [92.8, 96.0, 93.3, 95.0, 93.6, 92.0],
        "jackknife_linearized": [93.4, 95.0, 94.1, 96.0, 94.0, 92.0],
        "sandwich": [93.5, 95.0, 94.1, 96.0, 93.9, 92.0],
        "hat_sandwich": [94.2, 95.0, 94.3, 96.0, 94.7, 92.0],
        "hat_jackknife_uncentred": [94.4, 95.0, 94.9, 96.0, 95.0, 92.0],
        "closed_form_jackknife": [94.4, 95.0, 94.9, 96.0, 95.0, 92.0],
        "hat_jackknife": [94.4, 95.0, 94.9, 96.0, 95.0, 92.0],
        "sandwich, fpc": [93.4, 95.0, 93.9, 96.0, 93.9, 92.0],
        "hat_sandwich, fpc": [94.1, 95.0, 94.3, 96.0, 94.5, 92.0],
        "hat_jackknife_uncentred, fpc": [94.4, 95.0, 94.9, 96.0, 95.0, 92.0],
        "closed_form_jackknife, fpc": [94.4, 95.0, 94.9, 96.0, 95.0, 92.0],
        "hat_jackknife, fpc": [94.4, 95.0, 94.9, 96.0, 95.0, 92.0],
    },
)
