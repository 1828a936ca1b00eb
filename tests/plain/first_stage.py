import numpy as np

from tests.plain.derivative import newton


def class_probabilities(design, indicators, weights, offsets=0.0):
    """Multinomial logistic regression on the rows with an indicator, predicted for all."""
    size, others = design.shape[1], indicators.shape[1] - 1
    weights = weights * indicators.sum(axis=1)

    def predict(coefficients, shift=0.0):
        odds = np.exp(np.column_stack([np.zeros(len(design)), design @ coefficients.reshape(others, size).T]) + shift)
        return odds / odds.sum(axis=1, keepdims=True)

    def equations(coefficients):
        p = predict(coefficients)[:, 1:]
        spread = np.einsum("ij,jk->ijk", p, np.eye(others)) - np.einsum("ij,ik->ijk", p, p)
        score = np.einsum("i,ij,ia->ja", weights, indicators[:, 1:] - p, design)
        information = np.einsum("i,ijk,ia,ib->jakb", weights, spread, design, design)
        return score.ravel(), information.reshape(others * size, -1)

    return predict(newton(equations, np.zeros(others * size, weights.dtype)), offsets)


def shares_and_weights(event, design, weights, method="mpple", eligible=None, offsets=0.0, missingness_design=None):
    """Event shares and case weights, where `event` is 0, a cause from 1, or NaN."""
    indicators = (event[:, None] == np.arange(1, np.nanmax(event) + 1)).astype(float)
    unknown = np.isnan(event)
    modelled = (event != 0) if eligible is None else (event != 0) & eligible
    if not unknown.any() or method == "complete-case":
        return indicators, weights * ~unknown
    causes = class_probabilities(design, indicators * modelled[:, None], weights, offsets)
    if method == "mpple":
        return indicators + unknown[:, None] * causes, weights
    design = design if missingness_design is None else missingness_design
    known = class_probabilities(design, np.column_stack([~unknown, unknown]) * modelled[:, None] * 1.0, weights)[:, 0]
    inverse = np.where(modelled, ~unknown / known, 1)
    if method == "ipw":
        return indicators, weights * inverse
    return inverse[:, None] * indicators + (1 - inverse)[:, None] * causes, weights
