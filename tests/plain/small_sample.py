"""The small-sample rule, from a whole table of units by estimates."""

import numpy as np


def degrees(table):
    """The degrees of freedom of a test of all the columns."""
    table = np.reshape(table, (len(table), -1))
    q, inverse = table.shape[1], np.linalg.inv(table.T @ table)
    leverages = np.array([row @ inverse @ row for row in table])
    nu, m = q * (q + 1) / (2 * np.sum(leverages**2)), np.sum(np.sqrt(leverages)) ** 2 / q
    return max(min(2 * nu - (q - 1), 0.6 * m - (q - 1) / 4), m * min(m / (200 * q), 1), 1)


def each_degrees(table):
    return np.array([degrees(column) for column in table.T])
