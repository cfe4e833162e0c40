"""Checks of a lab's own rig."""
