"""Linear Gaussian plants and a textbook Kalman filter, written apart from the package."""

from dataclasses import dataclass

import numpy as np

from casadi_mhe import Estimator, Model, Settings


@dataclass
class LinearPlant:
    """x+ = a x + b u + w, y = c x + d u + v."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    prior_std: np.ndarray
    process_std: np.ndarray
    measurement_std: np.ndarray

    @classmethod
    def random(cls, seed, states=3, inputs=1, outputs=2):
        rng = np.random.default_rng(seed)
        a = rng.normal(size=(states, states))
        a *= 0.95 / np.abs(np.linalg.eigvals(a)).max()
        b, c, d = (rng.normal(size=shape) for shape in ((states, inputs), (outputs, states), (outputs, inputs)))
        return cls(
            a, b, c, d, rng.uniform(0.5, 2, states), rng.uniform(0.02, 0.2, states), rng.uniform(0.05, 0.3, outputs)
        )

    @property
    def states(self):
        return [f"x{index}" for index in range(len(self.a))]

    @property
    def outputs(self):
        return [f"y{index}" for index in range(len(self.c))]

    def model(self):
        def affine(left, right, names):
            return lambda x, u, p: dict(zip(names, np.hstack([left, right]) @ np.array([*x, *u]), strict=True))

        return Model(
            states=self.states,
            inputs=[f"u{index}" for index in range(self.b.shape[1])],
            dynamics=affine(self.a, self.b, self.states),
            outputs=affine(self.c, self.d, self.outputs),
            discrete=True,
        )

    def settings(self, **changes):
        fields = {
            "dt": 1.0,
            "horizon": 4,
            "prior_std": dict(zip(self.states, self.prior_std, strict=True)),
            "process_std": dict(zip(self.states, self.process_std, strict=True)),
            "measurement_std": dict(zip(self.outputs, self.measurement_std, strict=True)),
        }
        return Settings(**fields | changes)

    def simulate(self, count, seed=0, noise=1.0):
        rng = np.random.default_rng(seed)
        u = rng.normal(size=(count, self.b.shape[1]))
        x = [self.prior_std * rng.normal(size=len(self.a))]
        for held in u[:-1]:
            x.append(self.a @ x[-1] + self.b @ held + noise * self.process_std * rng.normal(size=len(self.a)))
        x = np.array(x)
        y = x @ self.c.T + u @ self.d.T + noise * self.measurement_std * rng.normal(size=(count, len(self.c)))
        return x, y, u

    def kalman(self, y, u, noise=None):
        """Filtered means and covariances. NaN is a missing reading."""
        noise = np.diag(self.measurement_std**2) if noise is None else noise
        mean, covariance = np.zeros(len(self.a)), np.diag(self.prior_std**2)
        means, covariances = [], []
        for reading, held in zip(y, u, strict=True):
            read = ~np.isnan(reading)
            c, r = self.c[read], noise[np.ix_(read, read)]
            gain = covariance @ c.T @ np.linalg.inv(c @ covariance @ c.T + r)
            mean = mean + gain @ (reading[read] - c @ mean - self.d[read] @ held)
            keep = np.eye(len(mean)) - gain @ c
            covariance = keep @ covariance @ keep.T + gain @ r @ gain.T
            means.append(mean)
            covariances.append(covariance)
            mean = self.a @ mean + self.b @ held
            covariance = self.a @ covariance @ self.a.T + np.diag(self.process_std**2)
        return np.array(means), np.array(covariances)

    def smoother(self, y, u):
        """Rauch, Tung and Striebel's."""
        means, covariances = self.kalman(y, u)
        for k in reversed(range(len(y) - 1)):
            predicted = self.a @ covariances[k] @ self.a.T + np.diag(self.process_std**2)
            gain = covariances[k] @ self.a.T @ np.linalg.inv(predicted)
            means[k] += gain @ (means[k + 1] - self.a @ means[k] - self.b @ u[k])
            covariances[k] += gain @ (covariances[k + 1] - predicted) @ gain.T
        return means, covariances


def assert_is_kalman(plant, y, u, noise=None, **changes):
    history = Estimator(plant.model(), plant.settings(**changes)).run(y, u)
    means, covariances = plant.kalman(y, u, noise)
    np.testing.assert_allclose(history.x, means, rtol=0, atol=1e-6)
    np.testing.assert_allclose(history.covariance, covariances, rtol=0, atol=1e-6)
    assert history.usable.all()
    return history
