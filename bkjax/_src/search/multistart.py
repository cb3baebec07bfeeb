"""Any method from many starts: which start comes next, and when to stop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.vectors import together
from bkjax._src.methods.kaczmarz.iteration import Kaczmarz
from bkjax._src.methods.kaczmarz.steps import ExactStep
from bkjax._src.methods.plain import tested
from bkjax._src.protocol.base import Method
from bkjax._src.protocol.initial import Attempt, InitialPoint
from bkjax._src.protocol.task import Task
from bkjax._src.search.attempts import Attempts, Composite, as_share
from bkjax._src.search.diagnosis import Traits
from bkjax._src.search.record import Record
from bkjax._src.search.starts.base import MOST_STEPS, Restart, Start
from bkjax._src.search.starts.bregman import bregman
from bkjax._src.search.starts.messages import message_passing
from bkjax._src.search.starts.points import halved, negated, scattered, suggested
from bkjax._src.search.starts.propagation import propagation
from bkjax._src.search.starts.scaling import Scaling, find_scaling
from bkjax._src.verdicts.criterion import TIE

Starts = Sequence[Callable[..., Start | None]]
DENSE_STARTS: Starts = suggested, scattered
"""For a method that fits every entry."""
SPARSE_STARTS: Starts = negated, message_passing, suggested, halved, propagation, bregman
"""For one that chooses a support. A search takes them in turn."""

_RESERVE = 100  # steps for finishing the best fit, or a quarter of those left if that is less
# Above this many entries in J, steps are dear and starts differ little in their luck, so a
# fruitless search gets a smaller part of `max_steps`.
_SMALL = 2**18
_BRIEF = 1 / 8  # the part that it gets when a better fit is unlikely
_STEPS = 100  # that a start is given at least, and unknowns that `max_steps` can search well
# Independent attempts that must find the best fit again: 24 / evidence², or two at 1% noise.
_CONFIRMING, _MOST_REPEATS = 24.0, 8


class Multistart(Composite):
    """Run a method from many starts, and keep the best result: for equations with false minima.

    The first start is yours. The others are the problem's own, changes to the best point so far,
    and random points within the mirror's bounds. A root beats a fit and a sparser root a denser
    one; fits compare by how briefly they describe the data. The search ends at a root that the
    equations single out, when several starts have led to the same best fit, or at `max_steps`,
    which counts the steps of all starts.

    Args:
        method: any method, such as `LevenbergMarquardt()`, `Stepwise()` or `abnbk_a()`.

    >>> t = jnp.linspace(0, 6, 60)
    >>> F = lambda w: jnp.sin(w * t) - jnp.sin(4.2 * t)
    >>> method = bkjax.Multistart(bkjax.LevenbergMarquardt())
    >>> round(float(bkjax.solve(F, 1.0, method=method, mirror=bkjax.Box(0, 8)).x), 4)
    4.2
    """

    method: Method

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            raise TypeError(
                f"method must be a method such as bkjax.Stepwise(); got {self.method!r}"
            )

    def adapt(self, task: Task) -> Task:
        self.method.adapt(task)  # which raises for what it cannot honour
        return task

    def begin(self, task: Task) -> Record:
        if isinstance(self.method, Composite):
            return self.method.begin(task)
        return Record.of(task, Attempt.of(task), tested(self.method))

    def choose(self, s: Attempts) -> None:
        if isinstance(self.method, Composite):
            self.method.choose(s)
        else:
            s.attempt(self.method, share=1 / 2)
        method = self.local(s.traits)
        is_dense = getattr(method, "fits_every_entry", False)
        multistart(s, method, DENSE_STARTS if is_dense else (*SPARSE_STARTS, scattered))

    def local(self, traits: Traits) -> Method:
        return self.method.local(traits) if isinstance(self.method, Composite) else self.method


class _Tally(NamedTuple):
    began: Array  # the step at which the search did
    ends: Array  # and at which it must
    cost: Array  # the lowest
    improved: Array  # the step at which that last fell
    repeats: Array  # independent attempts that have reached it since


class _Prepared(NamedTuple):
    scaling: Scaling
    tally: _Tally
    initial: InitialPoint
    steps: Array
    norms: Array


class _Plan(NamedTuple):
    """For the next attempt. Once the search is over, that is one to finish the best fit."""

    is_over: Array
    is_unfinished: Array
    most: Array  # steps
    is_confirmed: Array  # as in `Record`
    is_cut_short: Array


def multistart(
    s: Attempts,
    method: Method,
    starts: Starts,
    when: Any = True,
    share: Any = 1.0,
    search: Kaczmarz | None = None,
) -> None:
    """Run `method` from each of the `starts` in turn, for as long as that is worth its steps."""
    s.inner(when, (_search, starts), method, as_share(share), search or Kaczmarz(step=ExactStep()))


def _search(starts: Starts, s: Attempts, method: Method, share: Any, search: Kaczmarz) -> None:
    is_dense = np.bool_(starts == DENSE_STARTS)

    def next_start(scaling: Scaling, start: Start, turn: Any) -> tuple[Any, tuple[Start, Any]]:
        restart = Restart(scaling, turn // len(starts), search)
        for place, function in enumerate(starts):
            propose = lambda: s.propose(function, restart) or start  # noqa: B023
            start = s.when(turn % len(starts) == place, propose, start)
        return ~s.read(start.is_useful), (start, turn + 1)

    def attempt(scaling: Scaling, tally: _Tally, turn: Any, is_independent: Any) -> Any:
        tally, plan = s.run(_review, tally, is_independent, is_dense)
        s.record = s.record._replace(is_confirmed=plan.is_confirmed, is_cut_short=plan.is_cut_short)
        is_over, is_unfinished, most = s.read(plan[:3])
        last = Start(s.record.point, is_over & is_unfinished)
        start, turn = s.repeat(lambda it: next_start(scaling, *it), ~is_over, (last, turn))
        wishes = {"is_restart": ~is_over, "is_dense": start.is_dense}
        if s.record.first.rows is not None:  # the last fit is one of the equations as given
            wishes |= {"rows": s.select(is_over, s.record.first.rows, scaling.rows)}
        if s.record.first.balances is not None:
            wishes |= {"balances": ~is_over & (s.traits.m <= s.traits.n)}
        s.attempt(method, start.point, s.read(start.is_useful), most=most, **wishes)
        return ~is_over, (tally, turn, start.is_independent)

    scaling, tally, initial, *_ = cast(_Prepared, s.propose(_prepare, share))
    s.record = s.record.with_initial(initial)
    s.repeat(lambda it: attempt(scaling, *it), True, (tally, np.int32(0), np.False_))


def _prepare(task: Task, record: Record, share: Array) -> _Prepared:
    """The scaling around the origin or, if F tells nothing there, around the start."""
    space, initial, left = task.coordinates, record.initial, task.max_steps - record.evaluations
    if task.may_be_sparse and task.has_start:
        # A search for zeros is not local, so it may learn the size of the data from F(0).
        is_due = task.is_sparse & ~initial.has_origin
        visit = lambda: initial.with_origin(space.residual(space.origin), is_due)
        initial = lax.cond(is_due, visit, lambda: initial)
    spared = jnp.maximum(((1 - share) * left).astype("int32"), jnp.minimum(left // 4, _RESERVE))
    centre = jnp.where(initial.has_origin, space.origin, initial.start)
    scaling, steps, norms = find_scaling(task, centre, left - spared)
    began = record.evaluations
    counts = began, task.max_steps - spared, record.cost(task), began + steps
    return _Prepared(scaling, together(_Tally(*counts, jnp.int32(0))), initial, steps, norms)


def _review(
    task: Task, record: Record, tally: _Tally, was_independent: Array, is_dense: Array
) -> tuple[_Tally, _Plan]:
    """Take in the last attempt, and decide whether another is worth making."""
    (fit, score), cost, count = record.best, record.cost(task), record.evaluations
    # Rounding errors are new at each point, and move the cost by up to about one an equation.
    tie = TIE + task.m * fit.is_at_rounding
    is_new = cost < tally.cost - tie
    is_repeat = was_independent & (jnp.abs(record.last_cost - cost) < tie)
    improved = jnp.where(is_new, count, tally.improved)
    repeats = jnp.where(is_new, 0, tally.repeats + is_repeat)

    is_tall = fit.is_overdetermined(task)
    is_convincing = (score.is_convincing & ~is_dense) | ((score.evidence > 1) & is_tall)
    is_idle = count - improved >= _patience(task, record, is_convincing) * task.max_steps
    is_confirmed = repeats >= _repeats_needed(task, record, is_convincing, is_dense)
    is_hopeless = record.best.is_settled(task, is_dense) | is_confirmed | is_idle
    is_over = is_hopeless | (count >= jnp.minimum(tally.ends, task.max_steps - MOST_STEPS))
    was_improving = 2 * (count - improved) < count - tally.began
    # A method that never stalls needs a limit. In this sequence, 1, 2, 1, 4, 1, 2, 1, 8, …, each
    # length gets the same time in all, as Luby, Sinclair and Zuckerman (1993) advise.
    most = jnp.minimum(_STEPS * (record.attempts & -record.attempts), tally.ends - count)
    is_finished = fit.is_root | fit.is_stationary | (fit.residual_norm == jnp.inf)
    most = jnp.where(is_over, task.max_steps, most)
    plan = _Plan(is_over, ~is_finished, most, repeats > 0, was_improving & ~is_hopeless)
    return together((tally._replace(cost=cost, improved=improved, repeats=repeats), plan), tally)


def _repeats_needed(task: Task, record: Record, is_convincing: Array, is_dense: Array) -> Array:
    """How many more independent starts must reach the best fit to confirm it."""
    fit, score = record.best
    # A linear problem has no local minima but those of the support, and a tall one has few.
    # A plateau looks linear too, but nothing can be fitted on it.
    is_tame = (record.is_linear & (score.evidence > 0)) | (fit.is_overdetermined(task) & ~is_dense)
    most = jnp.where(is_tame, _MOST_REPEATS, jnp.inf)
    needed = jnp.clip(_CONFIRMING / score.evidence**2, 2, most)
    needed = jnp.where(is_tame | is_convincing | (task.m < task.n), needed, jnp.inf)
    return jnp.where(fit.is_at_rounding, 1, needed)


def _patience(task: Task, record: Record, is_convincing: Array) -> Array:
    """The part of `max_steps` that may pass without a better fit."""
    fit = record.best.fit
    is_square_or_tall = task.m >= task.n and fit.rank(task) == task.equations
    is_brief = is_convincing | record.is_linear | (record.best.leaves_nothing & is_square_or_tall)
    part = jnp.where(is_brief, _BRIEF, 0.5 if task.is_fit else 1)
    part *= min(1, (_SMALL / (task.m * task.n)) ** 0.5)
    # With a root in hand, a few unknowns are soon searched for a sparser one.
    return jnp.minimum(part, jnp.where(fit.is_solved | fit.is_at_rounding, task.n / _STEPS, 1))
