"""The KSP that scripts get from a problem. Its operator is always the matrix of the whole form.

It begins as a facade: its matrix applies the form, and its preconditioner is the engine's solver.
It shows the outcome of the engine's own KSP, which takes the script's monitors and tolerances. Any
other setting makes the problem hand it over, as an ordinary KSP on the full matrix.
"""

import weakref
from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_cr.engine.errors import SolverError
from dolfinx_cr.engine.ksp import KSP
from dolfinx_cr.engine.options import Settings, options_set

BY_SCRIPT = "the script has changed the solver or the matrix"
#: The setters that the facade serves itself. They do not communicate.
_SERVED: tuple[str, ...] = "setMonitor", "setTolerances", "setConvergenceHistory", "setName"
_SERVED += "setAttr", "setUp", "setErrorIfNotConverged", "setInitialGuessNonzero"
_TOLERANCES = "ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it"
#: What it answers from the engine's KSP, or from its PC.
_SHOWN = "getType", "getTolerances", "getIterationNumber", "getResidualNorm", "getConvergedReason"
_SHOWN_BY_PC = "getType", "getFactorMatrix", "getFactorSolverType"


def _facade_of(instance: PETSc.Object, name: str = "") -> Any:
    """Return the system of a KSP or a PC that is a facade. The name of a setter first ends that."""
    system = object.__getattribute__(instance, "__dict__").get("system", lambda: None)()
    if system and name.startswith("set") and name not in _SERVED:
        system.hand_over(BY_SCRIPT)
    return system if system and not system.is_handed_over else None


class _Preconditioner(PETSc.PC):
    """A PC that shows the engine's factorization as its own."""

    def __getattribute__(self, name: str) -> Any:
        system = _facade_of(self, name.replace("setUp", "setOperators"))
        if system and name in _SHOWN_BY_PC and system.solver.ksp:
            return getattr(system.solver.ksp.getPC(), name)
        return super().__getattribute__(name)


class _Shell:
    """The context of the facade's matrix and preconditioner."""

    def __init__(self, system: Callable[[], Any]) -> None:
        self._system = system

    def _apply(self, name: str, transposed: bool, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        fixed, method = self._system().unknowns.fixed, getattr(self._system(), name)
        # PETSc does not conjugate a transpose, and the engine does.
        turned = np.conj if transposed else np.asarray
        result = method(turned(np.where(fixed, 0, x.array_r)), transposed=transposed)
        y.array = np.where(fixed, x.array_r, turned(result))

    mult = partialmethod(_apply, "apply", False)
    multTranspose = partialmethod(_apply, "apply", True)
    apply = partialmethod(_apply, "solve", False)
    applyTranspose = partialmethod(_apply, "solve", True)


class ScriptKSP(KSP):
    """A KSP that lives as long as its problem.

    Attributes:
        tolerances: Those that the script has set on it, as options.
        shell: The matrix of the facade, or None before the first solve.
    """

    def attach(self, system: Any, settings: Settings) -> None:
        """Create the KSP for a `FormSystem`."""
        self.create(settings.mesh.comm)
        self._pc, self._context = _Preconditioner().create(self.comm), _Shell(weakref.ref(system))
        self.setPC(self._pc)
        self.setOptionsPrefix(settings.prefix)
        self.setType(PETSc.KSP.Type.PREONLY)
        self._pc.setType(PETSc.PC.Type.PYTHON)
        self._pc.setPythonContext(self._context)
        self.options, self.shell = {}, None
        self.tolerances: dict[str, Any] = {}
        self.system = self._pc.system = weakref.ref(system)

    def __getattribute__(self, name: str) -> Any:
        system = _facade_of(self, name)
        if system and name in ("buildSolution", "buildResidual"):
            raise SolverError(
                f"{name} needs an iteration on the full matrix, but this problem is condensed. "
                "Choose a ksp_type and a pc_type."
            )
        if system and name.startswith(("getOperators", "setUp", "solve", "matSolve")):
            system.follow_script(needs_matrix=True)
        elif system and name in _SHOWN and system.solver.ksp:
            return getattr(system.solver.ksp, name)
        return super().__getattribute__(name)

    def getOperators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the matrix, and that of the preconditioner."""
        system = _facade_of(self)
        if system and system.solver.ksp and not system.solver.recipe.is_condensed:
            return system.operator.full.A, system.solver.ksp.getOperators()[1]
        return super().getOperators()

    def getPC(self) -> PETSc.PC:
        """Return the preconditioner."""
        pc = super().getPC()
        return self._pc if pc == self._pc else pc

    def setTolerances(
        self, rtol: Any = None, atol: Any = None, divtol: Any = None, max_it: Any = None
    ) -> None:
        """Set the tolerances, which hold for all later matrices too."""
        super().setTolerances(rtol, atol, divtol, max_it)
        if (system := _facade_of(self)) and system.solver.ksp:
            system.solver.ksp.setTolerances(rtol, atol, divtol, max_it)
        given = zip(_TOLERANCES, (rtol, atol, divtol, max_it), strict=True)
        self.tolerances |= {key: value for key, value in given if value is not None}

    def setMonitor(self, monitor: Any, args: Any = None, kargs: Any = None) -> None:
        """Add a monitor. It gets this object, where petsc4py would pass a plain KSP."""
        ksp = weakref.ref(self)
        with_facade = monitor and (lambda _, *rest, **named: monitor(ksp(), *rest, **named))
        super().setMonitor(with_facade, args, kargs)

    def after_step(self, inner: PETSc.KSP, count: int, norm: float) -> None:
        """Pass a step of the engine's KSP to the script's monitors."""
        self.logConvergenceHistory(norm)
        self.monitor(count, norm)

    def take_matrix(self, size: int) -> None:
        """Give the facade a new matrix with this many owned rows."""
        sizes = (size, PETSc.DECIDE), (size, PETSc.DECIDE)
        self.shell = PETSc.Mat().createPython(sizes, self._context, self.comm).setUp()
        super().setOperators(self.shell)

    def iterate_unless_factored(self) -> None:
        """Take GMRES in place of no iteration if there is a guess or an inexact preconditioner."""
        matrix, other = self.getOperators()
        is_exact = self.getPC().getType() in ("lu", "cholesky") and matrix == other
        if self.getType() == PETSc.KSP.Type.PREONLY and (self.guess_nonzero or not is_exact):
            self.setType(PETSc.KSP.Type.GMRES)
            self.setNormType(PETSc.KSP.NormType.DEFAULT)
            super().setTolerances(
                rtol=self.options.get("ksp_rtol") or self.tolerances.get("ksp_rtol", 1e-10)
            )

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve the linear system. The facade calls the engine, since PETSc garbles errors."""
        with options_set(self.getOptionsPrefix(), self.options):
            (partial(self._context.apply, None) if _facade_of(self) else super().solve)(b, x)

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve the transposed system, with the same factors or preconditioner."""
        by_engine = partial(self._context.applyTranspose, None)
        with options_set(self.getOptionsPrefix(), self.options):
            (by_engine if _facade_of(self) else super().solveTranspose)(b, x)
