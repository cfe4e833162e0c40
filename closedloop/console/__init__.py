"""The operator's terminal view."""
