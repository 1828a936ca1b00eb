"""From an estimate and its influence function to intervals, bands and tests."""
