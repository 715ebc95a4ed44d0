"""State the choices of a program with binary columns, as one mixed-integer problem."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ulo.arrays import Mask
from pyomo_ulo.problem.problem import Problem
from pyomo_ulo.routes.mixed_integer.big_m import NEGLIGIBLE, Margins, write_bounds
from pyomo_ulo.routes.mixed_integer.draft import Draft
from pyomo_ulo.routes.mixed_integer.hull import hull_choices, write_hull
from pyomo_ulo.routes.mixed_integer.scheduling.clique_rows import write_clique_rows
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


def reformulate(
    domain: NodeDomain, wanted: Mask, most_m: float, refinement: float = 1
) -> Reformulation | None:
    """State the wanted choices whose Ms are below ``most_m`` times the size of their rows.

    Return None if the domain is empty. ``refinement`` divides the units, if any choice is stated.
    """
    if np.any(domain.certain & (domain.counts == 0)):
        return None
    program, margins = domain.program, Margins(domain, wanted & domain.undecided)
    domain = replace(domain, live=domain.live & ~margins.needless())
    needed = domain.live[program.option] & domain.undecided[program.choice]
    needed &= (margins.anywhere > NEGLIGIBLE * program.sizes) & ~program.marks_indicator
    # A condition that its option's bounds imply is stated through them, if those are near enough.
    is_bound = margins.at_home <= NEGLIGIBLE * np.abs(program.conditions.upper)
    is_bound &= (margins.anywhere < most_m * program.sizes) & ~program.conditions.functions.curved

    stated = wanted & domain.undecided
    stated[program.choice[needed & ~(margins.largest(domain) < most_m * program.sizes)]] = False
    # A choice inside an option can be stated only if it is known when that option holds.
    stated &= program.under(program.per_option(stated | domain.settled))

    draft = Draft(domain, stated)
    if (hull := hull_choices(domain, stated, needed & ~is_bound)).any():
        write_hull(draft, hull)
    needed &= (stated & ~hull)[program.choice]
    margins.write(draft, np.flatnonzero(needed & ~is_bound))
    write_bounds(draft, np.flatnonzero(needed & is_bound))
    write_clique_rows(draft)
    problem, left_out = draft.problem(refinement if stated.any() else 1), domain.undecided & ~stated
    return Reformulation(problem, domain, stated, left_out, wanted & left_out, draft)
