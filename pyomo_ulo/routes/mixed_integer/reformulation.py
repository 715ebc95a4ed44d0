"""State the choices of a program with binary columns, as one mixed-integer problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ulo.arrays import Floats, Indices, Mask
from pyomo_ulo.problem.assembly import plain_problem, stacked_rows
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.mixed_integer.big_m import (
    NEGLIGIBLE,
    largest_margins,
    write_big_m,
    write_bounds,
)
from pyomo_ulo.routes.mixed_integer.draft import Draft
from pyomo_ulo.routes.mixed_integer.hull import hull_choices, write_hull
from pyomo_ulo.routes.mixed_integer.margins import Margins, margins
from pyomo_ulo.routes.mixed_integer.program import Program
from pyomo_ulo.routes.mixed_integer.scheduling.clique_rows import write_clique_rows
from pyomo_ulo.routes.mixed_integer.steps import write_steps
from pyomo_ulo.routes.mixed_integer.tightening import NodeDomain


@dataclass(eq=False)
class Reformulation:
    """A relaxation of a program within a domain, which is exact if no choice is left out.

    Its first columns are the program's, so its points need no way back.
    """

    problem: Problem
    #: The domain, less the options that proved needless.
    domain: NodeDomain
    #: The choices that are still open: with binaries, and left out.
    stated: Mask
    left_out: Mask
    #: Those left out although they were wanted, for want of an M.
    unbounded: Mask
    draft: Draft

    def lift(self, program: Program, point: Floats) -> Floats:
        """Return a feasible point of the program in the columns of the problem."""
        draft, point = self.draft, program.complete(point)
        shortfalls = np.where(self.domain.live, program.shortfalls(point), np.inf)
        chosen = np.zeros(program.tree.part_count, bool)
        chosen[program.tree.least_options(shortfalls)] = True
        chosen[1:] &= NodeDomain.under(program, chosen)[program.tree.choice_of[1:]]
        lifted = np.pad(point, (0, len(draft.lower) - len(point)))
        own = draft.binary >= program.width
        lifted[draft.binary[own]] = chosen[own]
        lifted[draft.copies] = point[draft.copied] * chosen[draft.copy_option]
        choice = program.tree.choice_of[draft.step_option]
        last = np.full(len(program.tree), -1)
        last[choice[chosen[draft.step_option]]] = draft.steps[chosen[draft.step_option]]
        lifted[draft.steps] = draft.steps <= last[choice]
        return lifted


def reformulate(
    program: Program, domain: NodeDomain, wanted: Mask, most_m: float
) -> Reformulation | None:
    """State the wanted choices whose Ms are below ``most_m`` times the size of their rows.

    Return None if the domain is empty.
    """
    if np.any(domain.certain(program) & (domain.live_counts(program) == 0)):
        return None
    found = margins(program, domain, wanted & domain.open_choices(program))
    domain = _without_needless(program, domain, found)
    alive = domain.live[found.option]
    found = replace(
        found,
        condition=found.condition[alive],
        option=found.option[alive],
        under_option=found.under_option[alive],
    )
    certain, is_open = domain.certain(program), domain.open_choices(program)
    largest = largest_margins(program, found, certain)
    live = domain.live[program.option]
    needed = live & is_open[program.choice] & (found.anywhere > NEGLIGIBLE * program.sizes)
    needed &= ~program.marks_indicator
    # A condition that its option's bounds imply is stated through them, if those are near enough.
    is_bound = found.at_home <= NEGLIGIBLE * np.abs(program.conditions.upper)
    is_bound &= (found.anywhere < most_m * program.sizes) & ~program.conditions.functions.curved

    finite = np.ones(len(program.tree), bool)
    finite[program.choice[needed & ~(largest < most_m * program.sizes)]] = False
    stated = wanted & is_open & finite
    # A choice inside an option can be stated only if it is known when that option holds.
    settled = certain & ~is_open
    stated &= NodeDomain.under(
        program, np.append(True, (stated | settled)[program.tree.choice_of[1:]])
    )

    # Rows are dropped and relaxed on the strength of the domain's bounds, so those must hold.
    used = program.columns_of(stated) | program.defined
    lower = np.where(used, domain.lower, program.lower)
    draft = Draft(program, lower, np.where(used, domain.upper, program.upper))
    _write_binaries(draft, program, domain, stated, certain)
    hull = hull_choices(program, domain, stated, np.flatnonzero(needed & ~is_bound))
    if hull.any():
        write_hull(draft, program, domain, hull)
        # Options that only set bounds are mostly an ordered set.
        only_bounds = np.bincount(program.choice[needed & ~is_bound], minlength=len(hull)) == 0
        write_steps(draft, program, domain, hull, only_bounds)
    needed &= (stated & ~hull)[program.choice]
    write_big_m(draft, program, found, largest, np.flatnonzero(needed & ~is_bound))
    write_bounds(draft, program, domain, certain, np.flatnonzero(needed & is_bound))
    write_clique_rows(draft, program, domain.lower, domain.upper)

    plain = program.conditions.take(np.flatnonzero(live & settled[program.choice]))
    basic = stacked_rows([program.basic, plain, *draft.blocks], len(draft.lower))
    bounds = draft.lower, draft.upper, draft.integer
    problem = plain_problem(
        bounds, draft.objective, program.constant, program.lazy, basic, draft.units
    )
    left_out = is_open & ~stated
    return Reformulation(problem, domain, stated, left_out, wanted & left_out, draft)


def _without_needless(program: Program, domain: NodeDomain, found: Margins) -> NodeDomain:
    """Drop each member of a minimum that another member never exceeds."""
    is_member = program.value_column[program.choice[found.condition]] >= 0
    beaten = is_member & (found.under_option <= 0)
    winner, loser = program.option[found.condition[beaten]], found.option[beaten]
    count = program.tree.part_count
    # Of equal members the first stays, and a member counts as a winner only if it stays.
    mutual = np.isin(loser * count + winner, winner * count + loser)
    winner, loser = winner[~mutual | (winner < loser)], loser[~mutual | (winner < loser)]
    live = domain.live.copy()
    live[loser[~np.isin(winner, loser)]] = False
    return replace(domain, live=live)


def _write_binaries(
    draft: Draft, program: Program, domain: NodeDomain, stated: Mask, certain: Mask
) -> None:
    """Give each live option a binary, and let those of a choice add up to that of its parent."""
    tree, indicator = program.tree, program.indicator
    possible = np.append(False, domain.possible(program)[tree.choice_of[1:]])
    draft.upper[indicator[(indicator >= 0) & ~(domain.live & possible)]] = 0
    options: Indices = 1 + np.flatnonzero(stated[tree.choice_of[1:]] & domain.live[1:])
    new = options[indicator[options] < 0]
    draft.binary[options] = indicator[options]
    draft.binary[new] = draft.add_columns(np.zeros(len(new)), np.ones(len(new)), integer=True)
    choices = np.flatnonzero(stated)
    inner = np.flatnonzero(~certain[choices])
    draft.add_rows(
        1.0 * certain[choices],
        (np.searchsorted(choices, tree.choice_of[options]), draft.binary[options], 1),
        (inner, draft.binary[program.parent[choices[inner]]], -1),
        equal=True,
    )
