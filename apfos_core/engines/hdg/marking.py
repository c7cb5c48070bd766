"""Chooses which elements to cut, and along which lines."""

import numpy as np

from apfos_core.arrays import Array, Indices
from apfos_core.engines.base import Demand
from apfos_core.engines.hdg.basis import Basis, monomial_count, monomial_slopes, monomials
from apfos_core.engines.hdg.condensation import LevelSolution
from apfos_core.engines.hdg.discretisation import HdgSystem
from apfos_core.linalg.blocks import times
from apfos_core.residuals.functional import Load

# A solve is dear, so a quarter of the elements are cut if they hold between these shares.
_BULKS, _USUAL_SHARE = np.array([0.7, 0.995]), 0.25
# The quadrature's part in the error counts from the first share, and for at most the second.
_LEAST_MISSED, _MOST_MISSED = 0.05, 0.8
_THINNEST = 1e-9  # In ξ; round-off leaves no room for a cut.
_ANGLES = 12  # Cuts are 15° apart, and the next ones make up the rest.
# A element spans about 3.5 units of y, so this is its Poincaré constant for the higher degrees.
_FINE_SCALE = 0.1


def local_functional(found: LevelSolution, with_walls: bool) -> Array:
    """The root of each element's share of the least-squares functional of the flux form."""
    basis, mapped, tau = found.basis, found.mapped, found.operator.stabilisation
    flux, slope = (
        basis.at_points(each.reshape(-1, 2, basis.low)).swapaxes(0, 1)
        for each in (found.flux, times(basis.gradient, found.fields.phi))
    )
    if mapped.drift and not found.is_adjoint:
        slope = slope - mapped.drift[0] * found.phi + mapped.drift[1]
    along, across = mapped.along, mapped.across
    cross = along[0] * across[1] - along[1] * across[0]
    slope_along = (slope[0] * across[1] - slope[1] * across[0]) / cross
    slope_across = (slope[1] * along[0] - slope[0] * along[1]) / cross
    squares = (slope_along - mapped.resistance * (along * flux).sum(axis=0)) ** 2
    squares += (slope_across - (across * flux).sum(axis=0)) ** 2
    squares /= np.maximum(mapped.resistance, 1)
    missed = found.net_source - basis.at_points(basis.project(found.net_source)[:, : basis.low])
    squares += _FINE_SCALE * missed**2 / mapped.conductance[basis.shapes.owners, None]
    sides = tau * (found.jumps**2).sum(axis=1)
    if with_walls:
        sides += tau * mapped.missed_value + mapped.missed_inflow / tau
    inside = basis.shapes.total((squares * basis.weights).sum(axis=1))
    return np.asarray(np.sqrt(inside + basis.facets.total(sides)))


def shares_of_phi(system: HdgSystem) -> Array:
    """Each element's share in the error of φ: from its polynomials, and from its quadrature.

    Heat that the points miss acts through the adjoint's value, however smooth that is.
    """
    fine, rough = system.fine, system.rough
    adjoint = LevelSolution(rough.condensation, {None: system.change / (system.error or 1)})
    shares = _weighted(rough, adjoint)
    seen, better = (each.basis.project(each.mapped.source) for each in (rough, fine))
    missed = np.abs(((better[:, : seen.shape[1]] - seen) * adjoint.fields.phi).sum(axis=1))
    whole = system.error * (rough.mapped.volume * rough.basis.weights).sum()
    if not missed.sum() > _LEAST_MISSED * whole:
        return shares
    share = min(missed.sum() / whole, _MOST_MISSED)
    return np.asarray((1 - share) * shares / (shares.sum() or 1) + share * missed / missed.sum())


def shares_of_wall_load(system: HdgSystem) -> Array:
    """The same for the load. On a Robin wall that is the transfer times the error of φ."""
    formulation, goal = system.temperature.formulation, Load()
    for wall in system.quadratures[1:]:
        data = formulation.at(wall).wall
        assert data is not None
        goal[wall.face] = np.sign(system.wall_misfit[0][wall.face]) * (
            data.transfer if data.value is None else 1
        )
    return _weighted(system.fine, LevelSolution(system.fine.condensation, goal))


def with_goals(shares: Array, system: HdgSystem, goals: list[Load]) -> Array:
    """The `shares` of φ, and as much again for the shares in the errors of all these goals."""
    found = [_weighted(system.fine, LevelSolution(system.fine.condensation, g)) for g in goals]
    parts = (each / (each.sum() or 1) / len(found) for each in found)
    return np.asarray(sum(parts, shares / (shares.sum() or 1)))


def _weighted(found: LevelSolution, adjoint: LevelSolution) -> Array:
    """Its own functional times that of the adjoint for the goal (Becker and Rannacher, 2001)."""
    return local_functional(found, True) * local_functional(adjoint, False)


def worst(shares: Array, frames: Array, is_far: bool) -> Indices:
    """The elements that hold the bulk of the `shares`, unless they are too thin to cut."""
    shares = np.where(np.linalg.norm(frames, axis=1).min(axis=1) > _THINNEST, shares, 0)
    order = np.argsort(-shares, kind="stable")
    bulk, nearly_all = np.searchsorted(np.cumsum(shares[order]), _BULKS * shares.sum()) + 1
    chosen = order[: max(bulk, min(nearly_all, int(_USUAL_SHARE * (1 + is_far) * len(order))))]
    return chosen[shares[chosen] > 0]


def cut_normals(found: LevelSolution, elements: Indices) -> Array:
    """For each element, the normal in ξ′ of the cut that most shrinks its highest-degree terms.

    So a element in a layer becomes long and thin along it.
    """
    basis, degree = found.basis, found.basis.degree
    conductance = found.mapped.conductance[:, None, None]
    flux = basis.as_monomials(found.flux / conductance)[elements]
    flux[..., : monomial_count(degree - 1)] = 0
    phi = basis.as_monomials(found.fields.phi[:, None])[elements]
    phi[..., : basis.low] = 0
    tops = np.concatenate([flux, (monomial_slopes(degree + 1) @ phi[..., None])[..., 0]], 1)

    return _best_normals(basis, tops, elements)


def halvings_for(system: HdgSystem, demand: Demand) -> tuple[Indices, Array]:
    """The elements to cut for a datum that the audit found unresolved, and their cuts' normals.

    The audit's probes meet only some of the elements at fault. The rest are those in which the
    datum's terms of the highest degree are as large as is usual in these.
    """
    basis, datum = system.fine.basis, demand.datum
    elements, frames = basis.shapes.charts.locate(demand.places), basis.shapes.charts.frames
    (own,) = (each for each in system.quadratures if each.face == datum.face)
    values = datum.read(system.temperature.formulation.at(own))
    if datum.face:
        sides, (nodes, weights) = basis.facets.on_face[datum.face], basis.rule
        series = values.reshape(len(values), len(sides), -1) * weights @ basis.modes
        runs, owners = own.reference.reshape(len(sides), len(nodes), 2), basis.facets.owners[sides]
        tops, chords = np.abs(series[..., -2:]).sum(axis=(0, 2)), runs[:, -1] - runs[:, 0]
        is_met = np.isin(owners, elements)
        chosen = np.flatnonzero(is_met | (tops > _usual(tops[is_met])))
        elements, first = np.unique(owners[chosen], return_index=True)
        normals = chords[chosen[first]] / np.linalg.norm(chords[chosen[first]], axis=1)[:, None]
    else:
        series = np.stack([basis.project(each.reshape(basis.weights.shape)) for each in values], 1)
        series[..., : monomial_count(basis.degree - 1)] = 0
        tops = np.linalg.norm(series, axis=(1, 2))
        elements = np.union1d(elements, np.flatnonzero(tops > _usual(tops[elements])))
        # An orthogonal polynomial has lower powers too, and halving does not shrink those.
        powers = basis.as_monomials(series)[elements]
        powers[..., : monomial_count(basis.degree - 1)] = 0
        normals = _best_normals(basis, powers, elements)
    is_thick = np.linalg.norm(frames[elements], axis=1).min(axis=1) > _THINNEST
    return elements[is_thick], normals[is_thick]


def _usual(sizes: Array) -> float:
    """A little below the middle of the sizes."""
    return float(np.median(sizes)) / 2 if len(sizes) else np.inf


def _best_normals(basis: Basis, tops: Array, elements: Indices) -> Array:
    """The normals in ξ′ of the cuts that most shrink these monomial series (E, c, m)."""
    degree = basis.degree
    angles = np.pi * np.arange(_ANGLES) / _ANGLES
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    halved = normals - (normals @ normals.T)[..., None] * normals[:, None] / 2
    left = ((tops @ monomials(halved, degree + 1).reshape(_ANGLES**2, -1).T) ** 2).sum(axis=1)
    best = normals[left.reshape(-1, _ANGLES, _ANGLES).sum(axis=2).argmin(axis=1)]
    in_reference = (best[:, None] @ basis.shapes.charts.inverse_frames[elements])[:, 0]
    return np.asarray(in_reference / np.linalg.norm(in_reference, axis=1, keepdims=True))
