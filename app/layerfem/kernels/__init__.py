"""Fixed C kernels for one second-order equation in doubles. Each has a twin in NumPy."""
