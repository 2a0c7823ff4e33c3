"""The inverses of a facet matrix: the two-level iteration, and two factorizations."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.condense.condensation import CondensedOperator
from dolfinx_cr.engine.errors import NOT_DEFINITE, Unsuitable, solver_errors
from dolfinx_cr.engine.inverses.border import Border
from dolfinx_cr.engine.inverses.core import Core, krylov
from dolfinx_cr.engine.inverses.two_level import TwoLevel
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.norms import FieldNorms
from dolfinx_cr.engine.options import (
    Settings,
    direct_options,
    merged,
    options_for_factors,
    options_set,
)
from dolfinx_cr.engine.petsc import WIDTH, from_blocks

#: The growth of CG's residual at which a solid is factored, as a nearly incompressible one must be.
_GROWTH = 10
#: The tolerances allow for this ratio between the diagonal entries of a field.
_CONTRAST = 20


def tolerance_for(operator: CondensedOperator) -> float:
    """Return the factor by which an iteration reduces the error."""
    layout = operator.layout
    if layout.degree > 8:
        return 1e-13  # The first error, that of the lifted Dirichlet data, grows with p.
    highest, cells = (2, 10_000) if layout.facets.dimension == 2 else (4, 5_000)
    if layout.degree <= highest and layout.facets.cell_map.size_global > cells:
        # No mesh that fits in memory has a discretization error below the first.
        return max(1e-10 * soft_share(operator), 1e-12)
    return 1e-12


def soft_share(operator: CondensedOperator) -> float:
    """Return the factor on a tolerance in the energy norm, which a stiff material dominates."""
    diagonal = np.abs(operator.matrix.diagonal()[::WIDTH])
    diagonal[operator.fixed[::WIDTH][: len(diagonal)]] = 0
    norms = FieldNorms(operator.vectors.comm, _components(operator, len(diagonal)))
    contrast = (norms(diagonal) * norms(1 / np.where(diagonal, diagonal, np.inf))).max()
    return float(max(contrast / _CONTRAST, 1) ** -0.5)


def _krylov_options(operator: CondensedOperator, is_definite: bool) -> dict[str, Any]:
    # Both norms measure the error. That of CG is the energy norm.
    method = {"ksp_type": "cg", "ksp_norm_type": "natural"}
    if not is_definite:
        method = {"ksp_type": "gmres", "ksp_pc_side": "left"}
        # A restart forgets the few negative eigenvalues that a symmetric matrix may have.
        method["ksp_gmres_restart"] = "100" if operator.matrix.is_symmetric else "30"
    return method | {"ksp_rtol": tolerance_for(operator), "ksp_atol": 0, "ksp_max_it": 10_000}


def _components(operator: CondensedOperator, size: int) -> np.ndarray:
    """Return the scalar component of each owned unknown. Those of a border count as one more."""
    count, owned = operator.kernels.components // WIDTH, operator.vectors.owned // WIDTH
    fields = np.tile(np.arange(count, dtype=np.int8), owned // count)
    return np.pad(fields, (0, size - owned), constant_values=count)


def two_level(
    operator: CondensedOperator,
    cycle: TwoLevel,
    border: Border | None,
    settings: Settings,
    may_give_up: bool,
    is_impatient: bool = False,
    seems_definite: bool = True,
) -> Core:
    """Return CG or GMRES with a two-level preconditioner.

    With `is_impatient`, a solid whose residual grows in the first steps is given up at once.
    """
    diagonal, is_symmetric = operator.matrix.diagonal()[::WIDTH], operator.matrix.is_symmetric
    if border:
        diagonal = np.append(diagonal, border.blocks[-1].getDiagonal().array_r)
    is_definite = is_symmetric and seems_definite and not border
    fields, options = _components(operator, len(diagonal)), _krylov_options(operator, is_definite)
    # The few large eigenvalues that jumps in a scalar's diffusivity cause do little harm.
    is_solid = is_definite and operator.kernels.components > WIDTH
    growth = _GROWTH if is_impatient and is_solid else np.inf
    core = krylov(cycle, diagonal, options, settings, may_give_up, fields, growth)
    core.reason = "it is symmetric, so CG" if is_symmetric else "it is not symmetric, so GMRES"
    if is_symmetric and not is_definite:
        core.reason = "it has a Lagrange or a real field" if border else NOT_DEFINITE
    # The norm of GMRES hides a local error better than the energy norm does.
    core.remember(settings, is_definite, soft_share(operator) if is_definite else 0.1)
    return core


def _block_size(operator: CondensedOperator) -> int:
    """Return the number of unknowns on a facet if they all have the same neighbours, and else 1."""
    layout = operator.layout
    if layout.is_variable or operator.has_jumps:
        return 1
    return int(layout.facet_size(layout.degree) * operator.kernels.components // WIDTH)


def by_blocks(operator: CondensedOperator, settings: Settings) -> Core:
    """Return PETSc's own factors on one rank, or raise `Unsuitable` if they lack pivoting.

    They take longer to make than those of MUMPS, but their solves are up to five times faster.
    """
    matrix, block = operator.matrix.assembled(), _block_size(operator)
    options: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_zeropivot": 1e-300,
    }
    options["pc_factor_mat_ordering_type"] = (
        "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    )
    if block > 1:
        matrix.setBlockSize(block)
        matrix = matrix.convert(PETSc.Mat.Type.BAIJ, PETSc.Mat())
    elif operator.matrix.is_symmetric and WIDTH == 1:
        options["pc_type"] = "cholesky"
    ksp = KSP().configure(matrix, settings.prefix, options | settings.own_options)
    diagonal = matrix.getDiagonal().array
    core, roots = Core(ksp, diagonal, _components(operator, len(diagonal))), np.abs(diagonal) ** 0.5
    if roots.all() and not operator.is_penalized:
        load = core.multiply(np.random.default_rng(0).uniform(-1, 1, len(roots)) / roots)
        if (np.abs(core.multiply(core(load, None, False)) - load) <= 1e-12 * roots).all():
            return core
    raise Unsuitable("faster factors need pivoting")


def factored(
    operator: CondensedOperator, settings: Settings, border: Border | None, seems_definite: bool
) -> Core:
    """Return MUMPS on the facet matrix and its border, or whatever a `pc_type` says."""
    chosen = settings.own_options
    is_symmetric = operator.matrix.is_symmetric and WIDTH == 1
    defaults = direct_options("cholesky" if is_symmetric else "lu")
    if "pc_type" in chosen:
        defaults = _krylov_options(operator, operator.matrix.is_symmetric)
    elif not border:
        # 2 is MUMPS's AMF ordering, which gives these matrices the fewest operations in its time.
        defaults["mat_mumps_icntl_7"] = 2
        if (block := _block_size(operator)) > 1:
            defaults["mat_mumps_icntl_15"] = -block  # That shortens the analysis.
    options = merged(defaults, chosen)
    # MUMPS reads only the upper half of a symmetric matrix.
    is_mumps = options.get("pc_factor_mat_solver_type") == "mumps" and "pc_type" not in chosen
    is_cholesky = is_symmetric and is_mumps and options["ksp_type"] == "preonly"
    matrix = operator.matrix.assembled(is_cholesky and not border)
    if border:
        matrix = from_blocks([[matrix, border.blocks[0]], border.blocks[1:]])
    if is_cholesky:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    elif "pc_type" not in chosen:
        options["pc_type"] = "lu"
    options |= options_for_factors(settings.mesh, matrix.getSize()[0]) | chosen
    ksp, diagonal = KSP().configure(matrix, settings.prefix, options), matrix.getDiagonal().array
    core = Core(ksp, diagonal, _components(operator, len(diagonal)))
    core.is_half = is_cholesky and not border
    if core.is_half and seems_definite and not _factors_without_pivoting(ksp):
        core.reason = NOT_DEFINITE
    return core


def _factors_without_pivoting(ksp: KSP) -> bool:
    """Try Cholesky's method, which is faster. If a pivot is not positive, drop its factors."""
    matrix = ksp.getOperators()[0]
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    with solver_errors(), options_set(ksp.getOptionsPrefix(), ksp.options):
        ksp.setUp()
    # MUMPS reports its status as INFOG(1), and the number of negative pivots as INFOG(12).
    status, negative = map(ksp.getPC().getFactorMatrix().getMumpsInfog, (1, 12))
    if status < 0 or negative:
        matrix.setOption(PETSc.Mat.Option.SPD, False)
        ksp.refactor({})
    return status >= 0 and not negative
