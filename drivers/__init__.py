"""The driver process, which stands between the daemon and a stimulator."""
