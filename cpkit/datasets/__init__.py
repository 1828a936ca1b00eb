"""Real cohorts, and simulators for the designs of the papers that cpkit implements."""

from cpkit.datasets._bakoyannis import simulate_bakoyannis
from cpkit.datasets._care import simulate_care
from cpkit.datasets._fine_gray import simulate_fine_gray
from cpkit.datasets._lee import simulate_lee
from cpkit.datasets._loaders import load_flchain, load_mgus2, load_mgus2_progression, load_prostate
from cpkit.datasets._park import simulate_park

__all__ = [
    "load_flchain",
    "load_mgus2",
    "load_mgus2_progression",
    "load_prostate",
    "simulate_bakoyannis",
    "simulate_care",
    "simulate_fine_gray",
    "simulate_lee",
    "simulate_park",
]
