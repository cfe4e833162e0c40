"""`pathways`: modules, states and the directions between them, after Xiao et al. 2025."""
