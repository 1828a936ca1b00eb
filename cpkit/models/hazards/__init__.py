"""What the Cox and Fine–Gray models share: a partial likelihood for each cause."""
