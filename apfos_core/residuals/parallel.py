"""Derivatives along b, for the schemes that take them."""

import numpy as np

from apfos_core.residuals.expression import Expression, Unknown, dot
from apfos_core.residuals.medium import Medium


def parallel_gradient(at: Medium, unknown: Unknown) -> list[Expression]:
    """∇∥unknown = B (B·∇unknown)/|B|²."""
    along = dot(at.field * at.inverse_strength_squared, at.gradient(unknown))
    return [along * component for component in at.field]


def parallel_diffusion(at: Medium, unknown: Unknown) -> Expression:
    """∇·(κ∇∥unknown) = ∇·(c (B·∇unknown) B), with c = κ/|B|²."""
    field, jacobian, inverse = at.field, at.field_jacobian, at.inverse_strength_squared
    c = at.conductivity * inverse
    strength_slope = 2 * np.einsum("in,ijn->jn", field, jacobian) + at.guide_squared_gradient
    c_slope = (at.conductivity_gradient - c * strength_slope) * inverse
    spreading = (field * c_slope).sum(axis=0) + c * at.field_divergence
    turning = np.einsum("ijn,jn->in", jacobian, field)
    axes = range(at.dimension)
    curving = dot(field, (dot(field, (unknown.d(i, j) for j in axes)) for i in axes))
    return curving * c + dot(c * turning + spreading * field, at.gradient(unknown))
