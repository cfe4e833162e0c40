"""The planner `search`."""
