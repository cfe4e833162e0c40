"""Links to the navigators that see the coil. None can fire a coil or move a robot."""
