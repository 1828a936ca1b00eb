"""The input boundary: users' frames become checked arrays here, for every fitter."""
