"""The live daemon, and the demo that starts one."""
