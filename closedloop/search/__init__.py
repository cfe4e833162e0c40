"""Where to pulse next: a fixed target, a shuffled map, or a Gaussian-process search."""
