"""The ranks that work on one run: what they agree on, count and own."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpcocp.case.readout import Readout
from hpcocp.diagnostics import Code, Diagnostic
from hpcocp.errors import InputError, Interrupted, RunError, explained
from hpcocp.expr.arrays import Array

T = TypeVar("T")


class Resource(Protocol):
    """A resource must be destroyed by hand, as a PETSc object must."""

    def destroy(self) -> Any: ...


R = TypeVar("R", bound=Resource)


@dataclass(eq=False)
class Lifetime:
    """That of a scope. What outlasts the scope has the `outer` one."""

    outer: "Lifetime | None" = None
    has_ended: bool = False

    @property
    def present(self) -> "Lifetime":
        return self.outer.present if self.outer and self.has_ended else self


class Listener(Protocol):
    """Hears what a run is doing, on rank 0, and may ask it to stop, on any rank."""

    @property
    def stop_requested(self) -> bool: ...

    def note(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def step(self, activity: str, done: int, total: int) -> None: ...

    def iteration(self, row: dict[str, float]) -> None: ...


class Silence:
    """This listener ignores all that it hears."""

    stop_requested = False

    def _ignore(self, *words: Any, **keywords: Any) -> None:
        pass

    note = warn = step = iteration = _ignore


_ANCHORS: dict[int, Any] = {}


def _anchor(comm: MPI.Intracomm) -> None:
    """Keeps PETSc's duplicate of the communicator alive on all ranks.

    PETSc frees it with its last object. But a traceback on one rank may hold on to a callback's arguments, so that
    only the other ranks free it. The next run would then hang, and so would PetscFinalize.
    """
    _ANCHORS[comm.py2f()] = PETSc.IS().createStride(0, comm=comm)


class Team:
    """Every method that communicates must be called by all ranks."""

    def __init__(self, comm: MPI.Intracomm, listener: Listener | None = None) -> None:
        self.comm = comm
        self.rank = comm.rank
        self.size = comm.size
        self._control = listener or Silence()
        self.listener: Listener = self._control if self.rank == 0 else Silence()
        self.diagnostics: list[Diagnostic] = []
        self.units = Readout({})  # those in which messages quote temperatures and places
        self.has_viewed_mesh = False
        self._dropped: list[Diagnostic] | None = None  # while it is quiet
        self._said: set[str] = set()  # a later round may give a warning again
        self.sweeps = self.solves = self.factorisations = 0
        self._resources: dict[int, tuple[Resource, bool, Lifetime]] = {}
        self.lifetime = Lifetime()  # of what is made now
        self._deferred: Exception | None = None
        if self.size > 1:
            _anchor(comm)

    @cached_property
    def several_hosts(self) -> bool:
        """Tells whether the ranks are on several hosts. Its first use communicates."""
        return len(set(self.comm.allgather(MPI.Get_processor_name()))) > 1

    @property
    def warnings(self) -> list[str]:
        return [diagnostic.text for diagnostic in self.diagnostics]

    def warn(self, code: Code, text: str) -> None:
        if self._dropped is not None:
            self._dropped.append(Diagnostic(code, text))
        elif text not in self.warnings:
            self.diagnostics.append(Diagnostic(code, text))
            if text not in self._said:
                self._said.add(text)
                self.listener.warn(text)

    @contextmanager
    def quietly(self) -> Iterator[list[Diagnostic]]:
        """Drops warnings into the list that it gives. This is for trial runs, whose warnings are not the result's."""
        before = self._dropped
        self._dropped = []
        try:
            yield self._dropped
        finally:
            self._dropped = before

    def sum(self, value: Any) -> Any:
        return self._reduce(value, MPI.SUM)

    def max(self, value: Any) -> Any:
        return self._reduce(value, MPI.MAX)

    def min(self, value: Any) -> Any:
        return self._reduce(value, MPI.MIN)

    def any(self, flag: Any) -> bool:
        return bool(self.max(int(np.any(flag))))

    def _reduce(self, value: Any, operation: MPI.Op) -> Any:
        total = np.array(value, order="C")
        if self.size > 1:
            # All ranks must send one type, and a sum of nothing is an integer where the others have floats.
            kind = total.dtype.kind
            total = total.astype(float, copy=False)
            self.comm.Allreduce(MPI.IN_PLACE, total, operation)
            if kind != "f" and (np.abs(total) < 2**53).all() and (total == np.rint(total)).all():
                total = total.astype(int)
        return total if total.ndim else total.item()

    def dot(self, a: Array, b: Array) -> float:
        return float(self.sum(np.vdot(a, b)))

    def offset(self, count: int) -> int:
        """Gives the sum of `count` over the ranks before this one."""
        return int(self.comm.exscan(count) or 0)

    def broadcast(self, value: T) -> T:
        shared: T = self.comm.bcast(value) if self.size > 1 else value
        return value if self.rank == 0 else shared

    def on_root(self, work: Callable[[], T]) -> T:
        """Runs `work` on rank 0; all ranks get its result or its error."""
        result: Any = None
        with self.together():
            if self.rank == 0:
                result = work()
        shared: T = self.broadcast(result)
        return shared

    @contextmanager
    def deferring(self) -> Iterator[None]:
        """Keeps an error of this rank alone until the next `agree`. The block must not communicate."""
        try:
            yield
        except (InputError, RunError, Interrupted) as error:
            self._deferred = self._deferred or error
        except (OSError, MemoryError) as error:
            self._deferred = self._deferred or explained(error)

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error on any rank is raised on all. The block must not communicate."""
        with self.deferring():
            yield
        self.agree()

    @property
    def is_asked_to_stop(self) -> bool:
        """Whether this rank is."""
        return self._control.stop_requested

    def agree(self) -> bool:
        """Raises the first rank's deferred error everywhere, or else tells whether any rank was asked to stop."""
        flag = self.size + 1 - self.rank if self._deferred else int(self.is_asked_to_stop)
        if self.size > 1:
            flag = self.max(flag)
        if flag > 1:
            error = self._deferred
            self._deferred = None
            raise self.comm.bcast(error, root=self.size + 1 - flag)
        return flag == 1

    def stop_if_asked(self) -> None:
        if self.agree():
            raise Interrupted

    def own(self, resource: R, collective: bool = True) -> R:
        """Destroying a PETSc object is collective, so it is never left to the garbage collector."""
        self._resources[id(resource)] = (resource, collective, self.lifetime)
        return resource

    def owned(self, but: Iterable[object] = ()) -> list[Resource]:
        """Lists what it owns, the newest first, as it must be released."""
        left_out = set(map(id, but))
        return [resource for key, (resource, *_) in reversed(self._resources.items()) if key not in left_out]

    def release(self, *things: object) -> None:
        """Destroys those that the team owns."""
        for thing in things:
            if owned := self._resources.pop(id(thing), None):
                owned[0].destroy()

    @contextmanager
    def lasting(self, lifetime: Lifetime) -> Iterator[None]:
        """Gives this lifetime to what the block comes to own.

        An object that makes a resource on first use notes the team's lifetime when it is made itself, and passes
        that. The resource would otherwise end with whichever scope used it first.
        """
        before, self.lifetime = self.lifetime, lifetime
        try:
            yield
        finally:
            self.lifetime = before

    def end(self, lifetime: Lifetime, everything: bool = True) -> None:
        """Releases what has this lifetime; unless `everything`, only what takes no communication."""
        ended = [owned for owned in self._resources.values() if owned[2].present is lifetime]
        self.release(*(resource for resource, collective, _ in reversed(ended) if everything or not collective))

    @contextmanager
    def scope(self, keep: bool = False) -> Iterator[None]:
        """Releases what the block comes to own; with `keep`, only if it fails."""
        lifetime = Lifetime(self.lifetime)
        try:
            with self.lasting(lifetime):
                yield
        except BaseException as error:
            # After an error that the ranks have not agreed on, a collective call might never return.
            self.end(lifetime, everything=self.size == 1 or isinstance(error, InputError | RunError | Interrupted))
            raise
        else:
            if not keep:
                self.end(lifetime)
        finally:
            lifetime.has_ended = True

    def close(self) -> None:
        self.release(*self.owned())
