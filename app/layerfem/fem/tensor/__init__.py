"""The Galerkin method on the tensor product of two grids, with fast diagonalisation."""
