"""A continuous linear plant with coloured errors, and its Kalman filter with Van Loan's Q, apart from the package."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag, expm

from casadi_mhe import Model, Settings

A = np.array([[0.0, 1.0], [-1.5, -0.4]])
B = np.array([0.0, 0.8])
C = np.array([[1.0, 0.0], [0.3, 0.5]])
D = np.array([0.0, 0.2])
DT = 0.1
NOISE = np.array([0.05, 0.08])

MODEL = Model(
    states=["position", "speed"],
    inputs=["force"],
    dynamics=lambda x, u, p: A @ np.array([*x]) + B * u.force,
    outputs=lambda x, u, p: dict(zip(["near", "far"], C @ np.array([*x]) + D * u.force, strict=True)),
)


def settings(**changes):
    fields = {"dt": DT, "horizon": 4, "prior_std": 0.7, "measurement_std": {"near": NOISE[0], "far": NOISE[1]}}
    return Settings(**fields | changes)


def samples(count=40, seed=0):
    """Uneven stamps with a gap, and some readings missing. They need not come from the plant."""
    rng = np.random.default_rng(seed)
    intervals = DT * rng.uniform(0.3, 1.2, count)
    intervals[count // 2] = 3.7 * DT
    t = np.cumsum(intervals)
    y = 0.3 * np.column_stack([np.sin(t), np.cos(t)]) + NOISE * rng.normal(size=(count, 2))
    y[rng.random(y.shape) < 0.15] = np.nan
    return y, np.sin(2 * t)[:, None], t


@dataclass
class Errors:
    """`hidden` has (std, tau, effect on the rates, effect on the outputs) for each Gauss-Markov error."""

    hidden: list = field(default_factory=list)
    density: tuple = (0.0, 0.0)
    prior: np.ndarray = field(default_factory=lambda: 0.49 * np.eye(2))
    per_dt: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))
    noise: np.ndarray = field(default_factory=lambda: np.diag(NOISE**2))
    relative: tuple = (0.0, 0.0)
    start: tuple = (0.0, 0.0)

    def __post_init__(self):
        rates = [1 / tau if tau else 0 for _, tau, *_ in self.hidden]
        self.a = block_diag(A, -np.diag(rates))
        self.c = np.column_stack([C, *(on_outputs for *_, on_outputs in self.hidden)])
        for index, (_, _, on_rates, _) in enumerate(self.hidden):
            self.a[:2, 2 + index] = on_rates
        self.variances = np.array([std**2 for std, *_ in self.hidden])
        self.spectrum = np.diag([*np.square(self.density), *(2 * self.variances * rates)])

    def over(self, interval):
        """The transition, the response to the input, and Q. The noise `per_dt` enters after each piece of about dt."""
        size = len(self.a)
        pieces = max(1, int(np.ceil(interval / DT - 0.25)))
        length = interval / pieces
        van_loan = expm(np.block([[-self.a, self.spectrum], [np.zeros((size, size)), self.a.T]]) * length)
        step = van_loan[size:, size:].T
        piece = step @ van_loan[:size, size:]
        piece[:2, :2] += self.per_dt * length / DT
        q = np.zeros((size, size))
        for _ in range(pieces):
            q = step @ q @ step.T + piece
        held = expm(np.block([[A, B[:, None]], [np.zeros((1, 3))]]) * interval)[:2, 2]
        return expm(self.a * interval), np.pad(held, (0, size - 2)), q

    def kalman(self, y, u, t):
        mean = np.pad(self.start, (0, len(self.hidden)))
        covariance = block_diag(self.prior, np.diag(self.variances))
        means, covariances = [], []
        for k, reading in enumerate(y):
            if k:
                step, held, q = self.over(t[k] - t[k - 1])
                mean, covariance = step @ mean + held * u[k - 1], step @ covariance @ step.T + q
            read = ~np.isnan(reading)
            predicted = self.c @ mean + D * u[k]
            noise = (self.noise + np.diag((self.relative * predicted) ** 2))[np.ix_(read, read)]
            c = self.c[read]
            gain = covariance @ c.T @ np.linalg.inv(c @ covariance @ c.T + noise)
            mean, covariance = mean + gain @ (reading - predicted)[read], covariance - gain @ c @ covariance
            means.append(mean)
            covariances.append(covariance)
        return np.array(means), np.array(covariances)

    def smoother(self, y, u, t):
        means, covariances = self.kalman(y, u, t)
        for k in reversed(range(len(y) - 1)):
            step, held, q = self.over(t[k + 1] - t[k])
            predicted = step @ covariances[k] @ step.T + q
            gain = covariances[k] @ step.T @ np.linalg.inv(predicted)
            means[k] += gain @ (means[k + 1] - step @ means[k] - held * u[k])
            covariances[k] += gain @ (covariances[k + 1] - predicted) @ gain.T
        return means, covariances
