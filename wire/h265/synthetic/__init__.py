"""Made-up slices, which stand in for what was lost. Importing `slices` loads numba."""
