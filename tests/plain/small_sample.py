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


def sided_degrees(column):
    """Those of a logarithm's lower and upper limits."""
    return np.array([max(degrees(column), degrees(column[sign * column > 0])) for sign in (1, -1)])


def joint_degrees(table, distance):
    """Those of a test of logarithms that lie at some distance from their null values."""
    table = np.reshape(table, (len(table), -1))
    furthest = table @ np.linalg.solve(table.T @ table, np.atleast_1d(distance))
    facing = sided_degrees(furthest)[0]
    return max(degrees(table), min(degrees(table) * facing / degrees(furthest), facing))
