"""`--output window`, the daemon's side. What runs in the window's own process is in `receiver/window`."""
