"""`flow`: time-varying directed connectivity, after Amico et al. 2017."""
