"""A steel wall bracket, as a solid of quadratic tetrahedra. It needs `bupdate[fem]`.

After Dang, Wei, Faes, Valdebenito and Beer (2022), section 4.3, whose priors and load case these
are. Their part is not available, so ours are the geometry, the mesh and the allowed deflection.
The probability is by quadrature.
"""

from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist

import bupdate
from bupdate.models import lognormal

LIMIT_STATE = "g"
PROBABILITY = 1.02e-06

ALLOWED = 85.0  # micrometres
_PLATE, _REACH, _WIDTH, _HEIGHT, _HOLE = 0.01, 0.2, 0.2, 0.1, 0.04  # m; the last is a radius


@bupdate.simulator
def deflection(modulus: float, poisson: float, load: float, thickness: float) -> float:
    """The largest, in micrometres. The modulus is in GPa, the load on the shelf's front face in
    Pa, and the shelf's thickness in mm. The back of the wall plate is fixed."""
    try:
        import skfem
        from skfem.models.elasticity import lame_parameters, linear_elasticity
    except ImportError:
        raise bupdate.ModelError("The bracket needs scikit-fem: install bupdate[fem].") from None

    mesh = _mesh(thickness / 1e3)
    element = skfem.ElementVector(skfem.ElementTetP2())
    solid = skfem.Basis(mesh, element, intorder=2)
    front = skfem.FacetBasis(
        mesh, element, facets=mesh.facets_satisfying(lambda x: x[0] > _REACH - 1e-9)
    )
    stiffness = linear_elasticity(*lame_parameters(1e9 * modulus, poisson)).assemble(solid)
    forces = skfem.LinearForm(lambda v, _: load * v[2]).assemble(front)
    back = solid.get_dofs(lambda x: x[0] < -_PLATE + 1e-9)
    return 1e6 * skfem.solve(*skfem.condense(stiffness, forces, D=back))[solid.nodal_dofs[2]].max()


def _mesh(thickness: float) -> Any:
    """A block of cells, less those beside the shelf and in its hole, which is then made round."""
    import skfem

    along, across = np.r_[-_PLATE, np.linspace(0, _REACH, 11)], np.linspace(-0.5, 0.5, 11) * _WIDTH
    up = np.array([-_HEIGHT, -2 * thickness, -thickness, thickness, 2 * thickness, _HEIGHT]) / 2
    block = skfem.MeshTet.init_tensor(along, across, up)
    x, y, z = block.p[:, block.t].mean(axis=1)
    hole = np.maximum(np.abs(x - _REACH / 2), np.abs(y)) < _HOLE
    mesh = block.restrict(np.flatnonzero((x < 0) | ((np.abs(z) < thickness / 2) & ~hole)))
    nodes, centre = mesh.p.copy(), np.array([[_REACH / 2], [0]])
    offsets = nodes[:2] - centre
    rim = np.isclose(np.abs(offsets).max(axis=0), _HOLE)
    nodes[:2, rim] = centre + _HOLE * offsets[:, rim] / np.linalg.norm(offsets[:, rim], axis=0)
    return skfem.MeshTet(nodes, mesh.t)


def model() -> None:
    modulus = pyro.sample("modulus", dist.LogNormal(*lognormal(200.0, cov=0.15)))
    poisson = pyro.sample("poisson", dist.Uniform(0.248, 0.352))
    load = pyro.sample("load", dist.LogNormal(*lognormal(1e4, cov=0.2)))
    thickness = pyro.sample("thickness", dist.LogNormal(*lognormal(10.0, cov=0.1)))
    pyro.deterministic("g", ALLOWED - deflection(modulus, poisson, load, thickness))
