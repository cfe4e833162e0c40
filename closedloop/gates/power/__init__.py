"""The gate `power`."""
