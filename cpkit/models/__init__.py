"""One folder for each model, with its numerics beside its fitter."""
