"""The gate `erd`."""
