"""Ways to choose each pulse's target. A stage names one with `where`."""
