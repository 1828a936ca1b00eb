"""Array operations, Newton's method and automatic derivatives, which know nothing of survival."""
