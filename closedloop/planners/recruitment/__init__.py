"""The planner `recruitment`."""
