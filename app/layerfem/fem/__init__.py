"""Bases, finite element functions, and the discretisations behind one protocol."""
