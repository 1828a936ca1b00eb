"""The papers' simulation studies, and checks of calibration: ``python -m benchmarks.studies``."""
