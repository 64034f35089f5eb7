"""What the data looks like: breakpoints, poles, narrow features and layer widths."""
