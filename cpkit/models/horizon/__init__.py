"""Regression at a fixed time. It uses only public names, as a researcher's fitter would."""
