"""The tables of settings that belong to no single gate, planner or measure."""
