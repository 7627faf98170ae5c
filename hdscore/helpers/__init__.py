"""Small tools that every layer uses: argument checks, array types, numba, memory, workers."""
