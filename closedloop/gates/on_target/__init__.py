"""The gate on where the coil is."""
