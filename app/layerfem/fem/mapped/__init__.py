"""Second-order problems on any plane domain, on curved quadrilaterals."""
