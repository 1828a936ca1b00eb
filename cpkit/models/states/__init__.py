"""Several states, with moves between them, where the cause of a last move may be unknown."""
