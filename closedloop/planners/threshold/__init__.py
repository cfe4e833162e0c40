"""The planner `threshold`."""
