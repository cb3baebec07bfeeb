"""The search: after each attempt, which start comes next, and when to stop.

the first attempt → the same again, weighed in another way, if there is one
                  → starts from the proposers, each for its share of the steps
                  → any root at all, if nothing sparse will do: near the start, or anywhere
                  → the best fit, made stationary for the equations as given
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bkjax._src.core.vectors import choose, largest, norm
from bkjax._src.methods.newton.attempt import Attempt, Plan
from bkjax._src.methods.newton.criterion import TIE, Fit
from bkjax._src.methods.newton.job import Job
from bkjax._src.methods.newton.outset import Outset
from bkjax._src.methods.newton.proposers import Proposer, Scene
from bkjax._src.methods.newton.survey import Survey

# Above this many entries in J, steps are dear and starts differ little in their luck, so a
# fruitless search gets a smaller part of `max_steps`.
_SMALL = 2**18
_BRIEF = 1 / 8  # the part that it gets when a better fit is unlikely
_FEW = 1 / 16  # nonzeros for each equation: about 1 / (2 log n), where greedy choices stop erring
_RESERVE = 100  # steps for the last attempts, or a quarter of all if that is less
# Independent attempts that must find the best fit again: 24 / evidence², or two at 1% noise.
_CONFIRMING, _MOST_REPEATS = 24.0, 8
NO_PROPOSER = -1
_SEARCHING, _SOUGHT_NEAR, _SOUGHT_ANYWHERE, _POLISHED = range(4)

_Start = tuple[Array, Plan]


class Search(NamedTuple):
    survey: Survey
    proposer: Array  # of the attempt under way
    began: Array  # the step at which that began
    salt: Array
    memories: tuple[Any, ...]  # for each proposer
    counts: Array  # of starts, likewise
    spent: Array  # steps, likewise
    record: Array  # the lowest cost
    improved: Array  # the step at which that last fell
    repeats: Array  # independent attempts that have reached it since
    is_curved: Array
    ending: Array

    @classmethod
    def blank(cls, job: Job, proposers: tuple[Proposer, ...]) -> "Search":
        none, counts = jnp.int32(0), jnp.zeros(len(proposers), "int32")
        return cls(
            survey=Survey.blank(job),
            proposer=none + NO_PROPOSER,
            began=none,
            salt=jnp.uint32(0),
            memories=tuple(proposer.blank_memory(job) for proposer in proposers),
            counts=counts,
            spent=counts,
            record=jnp.full((), jnp.inf, job.dtype),
            improved=none,
            repeats=none,
            is_curved=jnp.array(False),
            ending=none + _SEARCHING,
        )

    def balances(self, job: Job, best: Fit) -> Array:
        """Whether to bring the equations to one unit."""
        return _may_balance(job) & (self.survey.has_units | best.is_balanced)

    def scene(self, job: Job, outset: Outset, best: Fit, place: Any) -> Scene:
        """What the proposer at `place` may know."""
        base = self.survey.base
        rows = jnp.where(self.balances(job, best), self.survey.rows, 1)
        factors = rows * job.loss.weights(jnp.zeros_like(base))
        size = norm(factors * base)
        factors /= jnp.where((size > 0) & (size < jnp.inf), size, 1)
        is_new, count = self.improved == self.began, self.counts[place]
        return Scene(outset, best, is_new, rows, factors, self.survey.spreads, count, self.salt)


class Decision(NamedTuple):
    search: Search
    attempt: Attempt
    best: Fit
    is_done: Array
    is_exhausted: Array  # the search ended for want of hope, and not of steps
    is_trusted: Array  # the best fit is unlikely to be a mere local minimum


def decide(
    job: Job,
    proposers: tuple[Proposer, ...],
    search: Search,
    outset: Outset,
    ended: Attempt,
    best: Fit,
    index: Array,
) -> Decision:
    """What follows the attempt that has `ended`."""
    survey, max_steps = search.survey, job.task.max_steps
    search = _review(job, proposers, search, ended, best, index)
    last_call = max_steps - jnp.minimum(max_steps // 4, _RESERVE)
    is_searching = search.ending == _SEARCHING

    again, can_repeat = _again(job, survey, outset, best)
    repeats = can_repeat & (ended.number == 0) & (index < last_call)
    is_exhausted = is_searching & _is_hopeless(job, search, outset, best, index) & ~repeats
    ends = ~is_searching | is_exhausted | (index >= last_call)
    any_root, sought, wants_any = _any_root(job, search, outset, best)
    seeks_root = ends & wants_any
    polish = best.point, Plan(is_dense=True, is_finishing=True, is_held=True)
    is_polished = best.is_root | (best.is_stationary & ~best.is_balanced) | (best.cost == jnp.inf)
    polishes = ends & ~seeks_root & ~is_polished & (search.ending != _POLISHED)
    place, proposed, memories = _propose(job, proposers, search, outset, best)
    point, plan = choose(repeats, again, proposed)
    point, plan = choose(polishes, polish, choose(seeks_root, any_root, (point, plan)))

    # A robust loss may have set sound equations aside at a poor start, so its repeat lets the
    # scale down slowly from that of plain least squares.
    typical = norm(job.loss.weights(jnp.zeros_like(survey.base)) * survey.base) / job.m**0.5
    is_near, halfway = seeks_root & (sought == _SOUGHT_NEAR), max_steps - (max_steps - index) // 2
    attempt = Attempt.of(
        job,
        point,
        plan._replace(shuns_zero=outset.is_homogeneous & ~ends),
        number=ended.number + 1,
        rows=jnp.where(plan.is_balanced, survey.rows, 1),
        deadline=jnp.where(ends, jnp.where(is_near, halfway, max_steps), last_call),
        least_scale=jnp.where(repeats & (typical < jnp.inf), typical, 0),
    )
    ending = jnp.where(polishes, _POLISHED, jnp.where(seeks_root, sought, search.ending))
    proposer = jnp.where(repeats | ends, NO_PROPOSER, place)
    is_stale = is_searching & ends & (2 * (index - search.improved) > max_steps)
    return Decision(
        search=search._replace(proposer=proposer, memories=memories, ending=ending.astype("int32")),
        attempt=attempt,
        # The polished fit takes the best's place whatever it costs, since only it is as given.
        best=choose(polishes, Fit.none(best.point), best),
        is_done=ends & ~seeks_root & ~polishes,
        is_exhausted=is_exhausted | is_stale,
        is_trusted=~search.is_curved | (search.repeats > 0),
    )


def _may_balance(job: Job) -> Array:
    """A loss, or one figure for the noise, says how the equations compare already."""
    return (job.task.noise == 0) & (not job.is_fit)


def _again(job: Job, survey: Survey, outset: Outset, best: Fit) -> tuple[_Start, Array]:
    """The first start in another way, and whether there is one."""
    balances = _may_balance(job) & (survey.is_uneven | (job.task.rtol is not None))
    # A dense start that has failed is weighed the other way. One that has not may be too dense.
    is_dense = (outset.is_dense & ~best.is_solved) | ~job.is_sparse
    plan = Plan(is_dense, rebalances=job.m > job.n, is_balanced=balances & ~is_dense)
    return (outset.start, plan), outset.is_dense | balances | job.loss.has_scale


def _any_root(job: Job, search: Search, outset: Outset, best: Fit) -> tuple[_Start, Array, Array]:
    """A start for a root of any kind, its place in the ending, and whether one is called for."""
    is_first = search.ending == _SEARCHING
    is_near = is_first & outset.is_given & ~outset.is_dense
    typical = outset.centre(job) + search.survey.spreads
    point = jnp.where(is_first & jnp.any(best.point != 0), best.point, typical)
    point = jnp.where(outset.is_homogeneous, 0, jnp.where(is_near, outset.start, point))
    start = job.coordinates.reflect(point), Plan(is_dense=True, rebalances=True)

    is_good = best.leaves_nothing | (best.is_convincing & ~outset.wants_root)
    is_good &= is_first | best.is_solved  # a root near a far start may be lost to rounding
    has_roots = (job.m <= job.n) & (job.cap >= job.n) & (not job.is_fit)
    is_wanted = ~is_good & (has_roots | outset.is_homogeneous) & (search.ending <= _SOUGHT_NEAR)
    return start, jnp.where(is_near, _SOUGHT_NEAR, _SOUGHT_ANYWHERE), is_wanted


def _review(
    job: Job,
    proposers: tuple[Proposer, ...],
    search: Search,
    ended: Attempt,
    best: Fit,
    index: Array,
) -> Search:
    """The tally after an attempt."""
    was = jnp.arange(len(proposers)) == search.proposer
    is_independent = ~jnp.any(was & ~jnp.array([p.is_independent for p in proposers]))
    is_new = best.cost < search.record - TIE
    is_repeat = is_independent & (jnp.abs(ended.progress.cost - best.cost) < TIE)
    return search._replace(
        counts=search.counts + was,
        spent=search.spent + was * (index - search.began),
        record=best.cost,
        improved=jnp.where(is_new, index, search.improved),
        repeats=jnp.where(is_new, 0, search.repeats + is_repeat),
        is_curved=search.is_curved | ended.is_curved,
        began=index,
        salt=_salt(job, index),
    )


def _salt(job: Job, index: Array) -> Array:
    """A salt for `irregular` that follows the user's key, without the cost of compiling a draw."""
    words = jax.random.key_data(job.task.key).astype("uint32")
    return (words[0] * 40503 + words[-1]) * 69069 + index.astype("uint32") * 1021


def _is_hopeless(job: Job, search: Search, outset: Outset, best: Fit, index: Array) -> Array:
    """Whether more starts are unlikely to find a better fit."""
    is_convincing = (best.is_convincing & ~outset.wants_root) | (job.m > job.n) & (
        best.evidence > 1
    )
    # A fit of the equations in large units alone looks better than it is.
    is_convincing &= best.is_balanced | ~search.balances(job, best)
    # A linear problem has no local minima but those of the support, and a tall one has few.
    is_tame = ~search.is_curved | (job.m > job.n)
    is_brief = is_convincing | ~search.is_curved | (best.leaves_nothing & (job.m >= job.n))
    part = jnp.where(is_brief, _BRIEF, 0.5 if job.is_fit else 1)
    part *= min(1, (_SMALL / (job.m * job.n)) ** 0.5)
    # With a root in hand, a few unknowns are soon searched for a sparser one.
    part = jnp.minimum(part, jnp.where(best.is_solved | best.is_at_rounding, job.n / _RESERVE, 1))
    needed = jnp.clip(_CONFIRMING / best.evidence**2, 2, jnp.where(is_tame, _MOST_REPEATS, jnp.inf))
    is_confirmed = (search.repeats >= needed) & (is_tame | is_convincing | (job.m < job.n))
    # Greed suffices for distinct columns of a linear problem, unless it is wide and they are many.
    is_plain = ~search.is_curved & best.is_distinct
    is_plain &= (best.entries <= _FEW * job.m) | (job.m >= job.n)
    is_confirmed |= is_plain & is_convincing & best.is_stationary
    is_confirmed |= best.is_at_rounding & ((search.repeats > 0) | outset.wants_root)
    # A robust fit of every entry, like a plain one, is wanted near the user's start.
    is_confirmed |= ~job.is_sparse & is_convincing & best.is_stationary & job.loss.has_scale
    return is_confirmed | (index - search.improved >= part * job.task.max_steps)


def _propose(
    job: Job, proposers: tuple[Proposer, ...], search: Search, outset: Outset, best: Fit
) -> tuple[Array, _Start, tuple[Any, ...]]:
    """The useful proposer that is farthest behind its share, with its start and memory."""
    places = [place for place, proposer in enumerate(proposers) if proposer.suits(job)]
    scenes = {place: search.scene(job, outset, best, place) for place in places}

    def lag(place: int) -> Array:
        proposer = proposers[place]
        due = (search.spent[place] + proposer.steps).astype(job.dtype) / proposer.share
        return jnp.where(proposer.is_useful(job, scenes[place]), -due, -jnp.inf)

    def begin(place: int) -> tuple[Array, tuple[Any, ...]]:
        point, memory = proposers[place].begin(job, scenes[place])
        return point, (*search.memories[:place], memory, *search.memories[place + 1 :])

    _, turn = largest(jnp.stack([lag(place) for place in places]))
    point, memories = lax.switch(turn, [functools.partial(begin, place) for place in places])
    place = jnp.array(places, "int32")[turn]
    is_dense, has_steps = jnp.array([[p.is_dense, p.steps > 0] for p in proposers])[place]
    is_dense |= ~job.is_sparse | (
        outset.looks_dense(job, jnp.sum(point != 0)) & ~has_steps & ~best.leaves_nothing
    )
    # Dense starts take turns between the two ways to weigh, since each solves what the other can't.
    rebalances = (job.m <= job.n) & (search.counts[place] % 2 == 0)
    plan = Plan(is_dense, rebalances=rebalances, is_balanced=search.balances(job, best))
    return place, (point, plan), memories
