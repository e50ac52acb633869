"""How far a sample of an observable is from an exact one, in its mean and its deviation."""

from typing import NamedTuple

import numpy as np

MEAN_TOLERANCE, DEVIATION_TOLERANCE = 0.01, 0.05


class Accuracy(NamedTuple):
    bias: float  # as a share of the exact mean
    bias_se: float
    deviation: float  # over the exact deviation
    deviation_se: float

    def within(self, allowance: float = 0) -> bool:
        """Whether both are in tolerance, give or take `allowance` standard errors."""
        return (
            abs(self.bias) <= MEAN_TOLERANCE + allowance * self.bias_se
            and abs(self.deviation - 1) <= DEVIATION_TOLERANCE + allowance * self.deviation_se
        )

    def cells(self) -> tuple[str, str]:
        return (
            f"{100 * self.bias:.2f} ± {100 * self.bias_se:.2f}",
            f"{self.deviation:.3f} ± {self.deviation_se:.3f}",
        )


def _influence(x: np.ndarray) -> np.ndarray:
    """Each value's part in the logarithm of the deviation, for the delta method."""
    return (x - x.mean()) ** 2 / (2 * x.var())


def of_pairs(y: np.ndarray, exact: np.ndarray) -> Accuracy:
    """Compare samples whose paths are coupled one by one."""
    root, ratio, deviation = np.sqrt(len(y)), y.mean() / exact.mean(), y.std() / exact.std()
    bias_se = np.std(y - ratio * exact) / exact.mean() / root
    deviation_se = deviation * np.std(_influence(y) - _influence(exact)) / root
    return Accuracy(ratio - 1, bias_se, deviation, deviation_se)


def of_independent(y: np.ndarray, exact: np.ndarray) -> Accuracy:
    """Compare independent samples. `y` may be small, so the errors use the exact one's spread."""
    scale = np.sqrt(1 / len(y) + 1 / len(exact))
    return Accuracy(
        y.mean() / exact.mean() - 1,
        scale * exact.std() / exact.mean(),
        y.std(ddof=1) / exact.std(ddof=1),
        scale * _influence(exact).std(),
    )
