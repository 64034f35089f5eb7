"""The Galerkin method on an interval, in any precision."""
