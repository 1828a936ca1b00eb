"""The sieve estimator written plainly: dense bases, the likelihood as printed, a general optimiser."""

import autograd.numpy as anp
import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import brentq, minimize

FLOOR, LOWEST = 1e-5, -25.0


class PlainSieve:
    """Parameters run cause by cause: the first spline coefficient, the increments, the effects."""

    def __init__(self, lower, upper, z, knots, rates, entry=None, absent=(), first=None, sum_limit="everywhere"):
        """`absent` are the positions of effects that are held at 0."""
        self.lower, self.upper, self.z, self.rates = lower, upper, z, rates
        self.sum_limit = sum_limit
        self.entry = np.zeros(len(lower)) if entry is None else entry
        self.origin = self.entry.min()
        times = np.r_[lower, upper]
        times = times[np.isfinite(times) & (times > self.origin)]
        self.first, self.last, self.size = first or times.min(), times.max(), len(knots) + 4
        grid = np.r_[[self.first] * 4, knots, [self.last] * 4]
        self.spline = BSpline(grid, np.tri(self.size), 3)
        one = np.r_[LOWEST, np.full(self.size - 1, FLOOR), np.full(z.shape[1], -np.inf)]
        self.bounds = np.tile(one, len(rates))
        self.bounds[list(absent)] = 0

    def block(self, theta, j):
        width = self.size + self.z.shape[1]
        return theta[..., j * width : (j + 1) * width]

    def effects(self, theta):
        return theta[np.isinf(self.bounds)]

    def odds(self, theta, j, t, z):
        x = np.hstack([self.spline(np.clip(t, self.first, self.last)), z])
        return anp.exp(anp.dot(self.block(theta, j), x.T)) * np.clip(
            (t - self.origin) / (self.first - self.origin), 0, 1
        )

    def incidence(self, theta, j, t, z):
        odds, rate = self.odds(theta, j, t, z), self.rates[j]
        return 1 - (anp.exp(-odds) if rate == 0 else (1 + rate * odds) ** (-1 / rate))

    def survival(self, theta, t, z):
        return 1 - sum(self.incidence(theta, j, t, z) for j in range(len(self.rates)))

    def stopped_incidence(self, theta, j, t, z):
        """For one row of covariates, held flat from the time when the causes' incidences sum to 1."""

        def left(time):
            return self.survival(theta, np.array([time]), z[None])[0]

        stop = self.last if left(self.last) >= 0 else brentq(left, self.origin + 1e-12, self.last, xtol=1e-15)
        return self.incidence(theta, j, np.minimum(t, stop), np.tile(z, (len(t), 1)))

    def density(self, theta, j, t, z):
        odds = self.odds(theta, j, t, z)
        slope = anp.dot(self.block(theta, j)[..., : self.size], self.spline(t, 1).T)
        slope = slope * (t >= self.first) + (t < self.first) / (t - self.origin)
        return (1 - self.incidence(theta, j, t, z)) * odds / (1 + self.rates[j] * odds) * slope

    def loglik(self, theta, w, shares):
        lower, upper, z = self.lower, self.upper, self.z
        censored, exact = np.isinf(upper), lower == upper
        inside = ~censored & ~exact
        total = anp.dot(anp.log(self.survival(theta, lower[censored], z[censored])), w[censored])
        total = total - anp.dot(anp.log(self.survival(theta, self.entry, z)), w)
        for j in range(len(self.rates)):
            ends = [self.incidence(theta, j, t[inside], z[inside]) for t in (lower, upper)]
            total = total + anp.dot(anp.log(ends[1] - ends[0]), (w * shares[:, j])[inside])
            if exact.any():
                density = self.density(theta, j, upper[exact], z[exact])
                total = total + anp.dot(anp.log(density), (w * shares[:, j])[exact])
        return total

    def room(self, theta):
        """1 - the sum of the incidences: at each failure's upper bound, or for each covariate row at the end."""
        if self.sum_limit == "observed":
            pairs = np.unique(np.column_stack([self.upper, self.z])[np.isfinite(self.upper)], axis=0)
            return self.survival(theta, pairs[:, 0], pairs[:, 1:])
        z = np.unique(self.z, axis=0)
        return self.survival(theta, np.full(len(z), self.last), z)

    def fit(self, w, shares):
        """The constrained maximum, and a function that follows it to nearby weights and shares."""

        def loss(theta):
            with np.errstate(all="ignore"):
                value = -self.loglik(theta, w, shares) / w.sum()
                slope = -_slopes(lambda t: self.loglik(t, w, shares), theta) / w.sum()
            return (value, slope) if np.isfinite(value) else (1e3, np.zeros_like(theta))

        start = np.r_[-4.0, np.full(self.size - 1, 2.5 / self.size), np.zeros(self.z.shape[1])]
        theta = minimize(
            loss,
            np.tile(start, len(self.rates)),
            jac=True,
            method="SLSQP",
            bounds=[(low, 0 if low == 0 else None) for low in self.bounds],
            constraints={"type": "ineq", "fun": self.room, "jac": lambda t: _slopes(self.room, t).T},
            options={"maxiter": 1000, "ftol": 1e-13},
        ).x

        # Differences need more digits than SLSQP gives, so solve Lagrange's equations on its active set.
        free, active = theta > self.bounds + 1e-8, self.room(theta) < 1e-8
        self.n_flat, self.n_active = (~free).sum(), active.sum()

        def unpack(x):
            full = self.bounds.copy()
            full[free] = x[: free.sum()]
            return full, x[free.sum() :]

        def equations(x, w, shares):
            theta, multipliers = unpack(x)
            slope = _slopes(lambda t: self.loglik(t, w, shares), theta)
            if not active.any():
                return slope[free]
            slope += _slopes(self.room, theta)[:, active] @ multipliers
            return np.r_[slope[free], self.room(theta)[active]]

        x = np.r_[theta[free], np.zeros(active.sum())]
        for _ in range(3):
            steps = 1e-7 * np.eye(len(x))
            here = equations(x, w, shares)
            inverse = np.linalg.inv(np.array([equations(x + h, w, shares) - here for h in steps]).T / 1e-7)
            x = x - inverse @ here

        def refit(w, shares):
            moved = x
            for _ in range(2):
                moved = moved - inverse @ equations(moved, w, shares)
            return unpack(moved)[0]

        return unpack(x)[0], refit


def _slopes(f, theta):
    """Complex-step derivatives, one row for each parameter."""
    return f(theta + 1e-30j * np.eye(len(theta))).imag / 1e-30


def residual_counts(df, shares, incidences, ends):
    """Each row's observed less expected failures of the first cause, in the periods that have some `ends`.

    ``incidences(row, time)`` gives every cause's.
    """

    def given_none_by(row, start, end):
        before = incidences(row, start)
        return min(1.0, (incidences(row, max(start, end))[0] - before[0]) / (1 - before.sum()))

    table = np.zeros((len(df), len(ends)))
    for row, (lower, upper, entry) in enumerate(zip(df.lower, df.upper, df.entry)):
        for place, end in enumerate(ends):
            if upper == np.inf:
                failed = given_none_by(row, lower, end)
            elif lower < end < upper:
                failed = shares[row] * given_none_by(row, lower, end) / given_none_by(row, lower, upper)
            else:
                failed = shares[row] * (upper <= end)
            table[row, place] = failed - given_none_by(row, entry, end)
    return np.diff(table, prepend=0.0)
