"""How well predicted risks match what happened, when some causes are unknown."""

from cpkit.validation.scoring import SCORES, score_at, validate

__all__ = ["SCORES", "score_at", "validate"]
