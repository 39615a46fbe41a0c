"""Published figures, as rows to print beside ours.

They are from section 7 of Sotoudeh and Thakur, "Provable Repair of Deep Neural Networks" (PLDI 2021; 32 cores and
Gurobi), but for the one row that names APRNN (Tao, Nawas, Mitchell and Thakur, PLDI 2023).
"""

from typing import NamedTuple


class Published(NamedTuple):
    """Efficacy, drawdown and generalization in percent; a baseline's efficacy is on its sampled points."""

    size: int
    method: str
    layer: str | None
    efficacy: float | None
    drawdown: float | None
    generalization: float | None
    seconds: float | None


_TASK_1 = [
    (100, "paper", "best", 100, 3.6, None, 99), (200, "paper", "best", 100, 1.1, None, 170.8),
    (400, "paper", "best", 100, 5.1, None, 285.3), (752, "paper", "best", 100, 5.3, None, 508.1),
    (100, "ft1", None, 100, 10.2, None, 271.8), (200, "ft1", None, 100, 9.6, None, 739.5),
    (400, "ft1", None, 100, 13.8, None, 2042.6), (752, "ft1", None, 100, 15.4, None, 4938.7),
    (100, "ft2", None, 100, 8.2, None, 564), (200, "ft2", None, 100, 9.6, None, 1595),
    (400, "ft2", None, 100, 11.1, None, 4166.8), (752, "ft2", None, 100, 13.4, None, 9188.2),
    (100, "mft1", "best", 24, -0.7, None, 19.2), (200, "mft1", "best", 21.5, -0.4, None, 13.4),
    (400, "mft1", "best", 21.25, -0.4, None, 29.3), (752, "mft1", "best", 19.4, -0.4, None, 155.8),
    (100, "mft2", "best", 28, 0.0, None, 244.9), (200, "mft2", "best", 20, -0.4, None, 174.5),
    (400, "mft2", "best", 21, -0.4, None, 92.1), (752, "mft2", "best", 18.2, -0.4, None, 106.7),
]  # fmt: skip
_TASK_2 = [
    (10, "paper", "fc2", 100, 1.3, 30.7, 115.1), (10, "paper", "fc3", 100, 5.7, 32.1, 1.7),
    (25, "paper", "fc2", 100, 1.8, 35.5, 166.5), (25, "paper", "fc3", 100, 5.5, 38.3, 3.7),
    (50, "paper", "fc2", 100, 2.6, 38.3, 269.3), (50, "paper", "fc3", 100, 5.9, 44.5, 8.0),
    (100, "paper", "fc2", 100, 2.4, 42.9, 655.7), (100, "paper", "fc3", 100, 5.9, 46.0, 18.4),
    (10, "ft1", None, 100, 56.0, 4.2, 0.4), (10, "ft2", None, 100, 8.3, 27.5, 0.6),
    (25, "ft1", None, 100, 36.5, 22.4, 1.2), (25, "ft2", None, 100, 3.8, 51.0, 0.4),
    (50, "ft1", None, None, 85.2, -8.2, 1776.5), (50, "ft2", None, 100, 4.7, 55.8, 0.8),
    (100, "ft1", None, 100, 31.4, 37.7, 3.1), (100, "ft2", None, 100, 3.2, 60.0, 1.6),
    (10, "mft1", "fc2", 66.5, 1.9, 14.3, 0.7), (10, "mft1", "fc3", 60.7, 0.1, 3.6, 0.5),
    (25, "mft1", "fc2", 67.3, 0.6, 16.4, 1.0), (25, "mft1", "fc3", 57.4, 0.3, 2.4, 38.3),
    (50, "mft1", "fc2", 71.3, 0.6, 17.9, 1.7), (50, "mft1", "fc3", 61.5, 0.1, 1.7, 1.6),
    (100, "mft1", "fc2", 69.7, 0.6, 11.9, 2.2), (100, "mft1", "fc3", 63.7, 0.1, 2.3, 2.2),
    (10, "mft2", "fc2", 70.3, 0.5, 16.8, 0.4), (10, "mft2", "fc3", 58.4, -0.05, 1.3, 0.5),
    (25, "mft2", "fc2", 65.8, 0.6, 16.9, 1.0), (25, "mft2", "fc3", 56.1, 0.03, 1.0, 1.0),
    (50, "mft2", "fc2", 70.5, 0.7, 17.5, 1.1), (50, "mft2", "fc3", 59.7, 0.1, 0.8, 1.6),
    (100, "mft2", "fc2", 69.8, 0.4, 12.9, 3.3), (100, "mft2", "fc3", 62.7, 0.05, 0.5, 5.2),
]  # fmt: skip

PUBLISHED = {
    "imagenet_points": [Published(*row) for row in _TASK_1],
    "mnist_lines": [Published(*row) for row in _TASK_2],
    "mnist_points": [Published(100, "APRNN", "fc2", 100, 1.28, 31.5, 5)],
    "acas_xu": [
        Published(10, "paper", "fc7", 100, 0, 94.7, 21.2),
        Published(10, "ft1", None, None, 11.9, 95.8, 4689.9),
    ],
}
