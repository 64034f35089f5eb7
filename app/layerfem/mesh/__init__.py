"""Meshes: locating points, and refinement."""
