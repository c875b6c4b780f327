"""All that runs in the process of `--output window`."""
