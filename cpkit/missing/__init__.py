"""First-stage models, and the event shares and weights that they give to unknown causes."""
