"""`states`: how the response depends on connectivity and phase before the pulse, after Marzetti et al. 2024."""
