"""The limits, and the driver's gate that enforces them."""
