"""The measure `tep`."""
