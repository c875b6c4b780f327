"""Inside the worker: choose or invent the pixels that did not arrive."""
