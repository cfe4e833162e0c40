"""Engine and driver together, in a hostile world. `benchmarks/campaign.py` runs it for a million events."""
