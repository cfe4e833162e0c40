"""The gate `iplv`."""
