"""Drawing, from tables that are already computed."""
