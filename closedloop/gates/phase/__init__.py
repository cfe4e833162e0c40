"""The gate `phase`."""
