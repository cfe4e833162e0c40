"""The size of a single TEP, by a matched filter in space and time."""
