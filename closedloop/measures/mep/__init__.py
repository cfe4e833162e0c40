"""The measure `mep`."""
