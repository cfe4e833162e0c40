"""What the engine, the gates, the planners and the measures all work with."""
