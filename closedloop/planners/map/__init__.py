"""The planner `map`."""
