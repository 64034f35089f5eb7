"""Text to UFL, derivatives, and UFL to numbers."""
