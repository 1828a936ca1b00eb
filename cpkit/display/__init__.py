"""Tables and plots, from numbers that are already computed."""
