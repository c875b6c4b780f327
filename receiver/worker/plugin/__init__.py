"""A user's own concealment function, inside the worker: loading it, calling it, and telling the daemon."""
