"""Local refinement in 2D: polynomials on convex patches, which are cut where the error arises."""
