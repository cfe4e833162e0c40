"""The engine in virtual time: simulate, replay, verify."""
