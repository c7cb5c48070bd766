"""The heat balance of any model, under any scheme."""

from apfos_core.geometries.base import Geometry
from apfos_core.heat import HeatBalance
from apfos_core.residuals.expression import Expression, dot
from apfos_core.sites import Sites, scattered_sites
from apfos_core.spectral.grid import Grid
from apfos_core.temperature import Temperature

_NODES = {2: 160, 3: 36}
_SCATTERED = 2**15


def heat_balance(temperature: Temperature) -> HeatBalance:
    """The sources include the scheme's own `heating`."""
    formulation, model, epsilon = temperature.formulation, temperature.model, temperature.epsilon
    geometry, scheme, scales = formulation.problem.geometry, formulation.scheme, formulation.scales
    unit = scales.flux * temperature.conductivity_factor
    inside, *faces = _quadrature(geometry)
    outflows = {}
    for sites in faces:
        inflow = dot(sites.normal, scheme.flux(formulation.medium(sites.points)))
        (values,) = model.values([inflow], epsilon, sites, scales.length)
        outflows[str(sites.face)] = -unit * values * sites.physical_measure
    medium = formulation.medium(inside.points)
    heating = (scheme.scaled_heating(medium) or Expression({})) + medium.source
    (sources,) = model.values([heating], epsilon, inside, scales.length)
    return HeatBalance.of(
        sources * (scales.flux / scales.length) * inside.physical_measure, outflows
    )


def _quadrature(geometry: Geometry) -> list[Sites]:
    if geometry.fills_chart:
        return Grid(geometry, [_NODES[geometry.dimension]] * geometry.dimension).sites
    return [scattered_sites(geometry, _SCATTERED, 0, face) for face in (None, *geometry.faces)]
