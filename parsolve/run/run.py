"""`Run`: one solve, from its options and its team to the fields of its result."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from difflib import get_close_matches
from time import perf_counter
from typing import Any, Self, TypedDict

from parsolve.backends import Group, Shards, open_team
from parsolve.data import remove_leftovers, require_writable
from parsolve.errors import InputError
from parsolve.run.checkpoint import Checkpoint, fingerprints
from parsolve.run.collective import Solve, claim_solve
from parsolve.run.job_folder import JobFolder
from parsolve.run.loop import Ending, Loop
from parsolve.run.method import Method, S, State
from parsolve.run.owner import owning
from parsolve.run.progress import Progress
from parsolve.run.results import Status
from parsolve.run.signals import stop_requests
from parsolve.run.watch import Alarm, Watch


class Options(TypedDict, total=False):
    """The options that every solve takes, beside its own `tol`. See docs/interface.md."""

    max_iter: int | None
    time_limit: float | None
    callback: Callable[[Progress], object] | None
    progress: bool
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: float | None
    backend: object
    workers: int | None


class Run:
    """One solve, as a context manager: it opens the team, and on leaving frees what was sharded.

    >>> from parsolve.engine import Run, Sum
    >>> with Run() as run:
    ...     shards = run.shard(lambda start, block: block, run.team.rows([[1, 5], [3, 2]], "A"))
    ...     print(*shards.reduce(lambda part: [part.sum()], into=[Sum()]))
    11.0
    """

    def __init__(
        self,
        *,
        max_iter: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Progress], object] | None = None,
        progress: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float | None = None,
        backend: object = "local",
        workers: int | None = None,
        **unknown: object,
    ) -> None:
        for name in unknown:
            close = get_close_matches(name, ("tol", *Options.__annotations__), 1, 0.5)
            raise InputError(f"there is no option {name}" + "".join(f"; did you mean {c}?" for c in close))
        began = perf_counter()
        self._path, self._solve = checkpoint, claim_solve()
        self._shards: list[Shards] = []
        with ExitStack() as stack:
            signals = stack.enter_context(stop_requests())
            self.team = stack.enter_context(open_team(backend, workers))
            stack.enter_context(self.team.thread_cap())
            self._job = JobFolder.of_this_job() if self.team.is_root else None
            with self.team.together():
                self._watch = Watch(
                    began, signals, self._job, max_iter, time_limit, checkpoint_every, callback
                )
                if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
                    raise InputError(f"checkpoint must be a path, not {checkpoint!r}")
                if checkpoint is not None and self.team.is_root:
                    require_writable(checkpoint, "the checkpoint")
                    stack.enter_context(owning(checkpoint))
                    remove_leftovers(checkpoint)
            self._loop = Loop(self.team, self._watch, progress)
            stack.callback(self._loop.close)
            self.team.share(self)
            if self._solve is not None:
                self._solve.join(self.team)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def shard(
        self, build: Callable[..., object], *args: object, keep_dtype: bool = False, work: int = 1
    ) -> Shards:
        """`Team.shard`, for this solve only. A checkpoint is tied to the rows' content."""
        return self.shard_groups([Group(build, *args, keep_dtype=keep_dtype)], work)

    def shard_groups(self, groups: Sequence[Group], work: int = 1) -> Shards:
        """`Team.shard_groups`, for this solve only. A checkpoint is tied to the rows' content."""
        return self.use(self._stack.enter_context(self.team.shard_groups(groups, work)))

    def use(self, shards: Shards) -> Shards:
        """Tie the checkpoint to shards that outlive this solve."""
        self._shards.append(shards)
        return shards

    @property
    def iterations(self) -> int:
        return self._loop.iterations

    @property
    def passes(self) -> int:
        return self._loop.passes

    @property
    def seconds(self) -> float:
        return self._loop.seconds

    @property
    def seconds_left(self) -> float:
        """Until the time limit, by this process's clock. Ranks differ in it, so no branch may use it."""
        return self._watch.deadline - perf_counter()

    def iterate(
        self, method: Method[S], settings: Mapping[str, object], probe: Callable[[], Sequence[float]] = tuple
    ) -> S:
        """Step until the state has a status, or a limit or signal gives it one. Call it once per run.

        `settings` names everything but the rows that decides the iterates, under "solver" the kind of solve.
        `probe` gives a few values of the user's functions that do not depend on the layout beyond
        rounding. Both tie a checkpoint to its problem.
        """
        team = self.team
        limit = method.max_iter if self._watch.max_iter is None else self._watch.max_iter
        problem = {} if self._path is None and team.is_alone else fingerprints(settings)
        if team.leads:
            calls_back = team.everywhere(self._agree_on_arguments, list(settings))
        else:
            calls_back = self._agree(problem | {"max_iter": str(limit)})

        def lead() -> Ending[S]:
            team.begin_lead()
            checkpoint = None
            if self._path is not None:
                rows = fingerprints({"data": [shards.digest() for shards in self._shards]})
                checkpoint = Checkpoint(self._path, problem | rows, probe())
            ending = self._loop.run(method, limit, checkpoint, calls_back)
            if ending.state.status == Status.INTERRUPTED:
                team.everywhere(self._answer_the_job, ending.resumable)
            return ending

        # In a `collective` function the root leads already, and goes on after the loop.
        loop_alone = Solve()
        loop_alone.join(team)
        return self._loop.adopt(lead() if loop_alone.team is None else loop_alone.run(lead))

    def stop_point(self) -> None:
        """Abandon the current step if a signal or the time limit asks for a stop. Collective.

        For steps of very many passes. The state is saved as it stands, so it must be fit to step from.
        """
        self._loop.stop_point()

    def should_stop(self) -> bool:
        """Whether this process knows of a reason to stop. Not collective: follow it with `stop_point`."""
        return bool(self._watch.alarm() & Alarm.STOP)

    def outcome(self, state: State) -> dict[str, Any]:
        """The fields of `Result`."""
        return {
            "status": state.status,
            "message": state.message,
            "iterations": self.iterations,
            "passes": self.passes,
            "seconds": self.seconds,
            "resumable": self._loop.resumable,
        }

    def _answer_the_job(self, saved: bool) -> None:
        """Tell the job script of a save, and every rank of a warning that the root alone has seen."""
        if saved and self._job is not None:
            self._job.report_saved()
        if any(self.team.everyone(self._watch.warned)):
            self._watch.deliver_warning()

    def _agree(self, mine: dict[str, str]) -> bool:
        """Refuse ranks that were given different problems. Return whether any has a callback."""
        mine = mine | {"checkpoint": str(self._path is None)}
        ranks = self.team.everyone((mine, self._watch.callback is not None))
        if differing := sorted({name for theirs, _ in ranks for name, _ in theirs.items() ^ mine.items()}):
            raise InputError(f"every rank must give the same {', '.join(differing)}; seed any random numbers")
        return any(has_callback for _, has_callback in ranks)

    def _agree_on_arguments(self, names: Sequence[str]) -> bool:
        """`_agree` for ranks that serve. They have made no settings, so arguments of those names stand in."""
        mine = self._solve.checksums(names) if self._solve else {}
        return self._agree(mine | {"max_iter": str(self._watch.max_iter)})
