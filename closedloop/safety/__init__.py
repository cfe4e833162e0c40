"""The limits, and the driver's interlock that enforces them."""
