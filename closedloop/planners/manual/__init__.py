"""The planner `manual`."""
