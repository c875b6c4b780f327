"""Inside the worker: restore flipped bits and damaged slice headers."""
