"""`effective`: MVAR estimates of connectivity against what the pulses evoked, after Daly et al. 2024."""
