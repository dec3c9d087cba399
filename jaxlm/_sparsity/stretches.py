"""The stretches of the parameter vector that a backward pass fills apart.

The transpose of a slice pads it to the whole length. Were the pads of ninety parameters `p[i]` added up for
each row, that would take longer than forward mode.
"""

import types
from typing import Any

from jax.extend.core import Literal

from jaxlm._jaxpr import names
from jaxlm._jaxpr.walk import opened


def by_stretches(closed: Any) -> tuple[Any, list[tuple[int, list[int]]]]:
    """Return a backward pass with its result in pieces, if it has any.

    With it come, from left to right, each stretch's width and the results that add up to it.
    """
    jaxpr, constants = opened(closed)
    size, makers = jaxpr.outvars[0].aval.size, {out: e for e in jaxpr.eqns for out in e.outvars}
    pieces: list[tuple[int, Any]] = []
    waiting, skipped = [(0, jaxpr.outvars[0])], set()
    while waiting:
        start, atom = waiting.pop()
        maker = None if isinstance(atom, Literal) else makers.get(atom)
        name = maker and maker.primitive.name
        if maker and name == names.ADD_ANY and atom not in skipped:
            waiting += [(start, term) for term in maker.invars]
        elif maker and name == names.PAD and (offset := _offset(maker)) is not None:
            waiting.append((start + offset, maker.invars[0]))
        else:
            pieces.append((start, atom))
            continue
        skipped.add(atom)

    stretches, covered = [], 0
    for start, width in sorted({(start, atom.aval.size) for start, atom in pieces}):
        if start < covered:
            return closed, [(size, [0])]
        places = [at for at, (own, atom) in enumerate(pieces) if (own, atom.aval.size) == (start, width)]
        stretches += [(start - covered, []), (width, places)]
        covered = start + width
    results = [atom for _, atom in pieces]
    # All that `interpret` reads of a jaxpr.
    parts = types.SimpleNamespace(
        consts=constants,
        constvars=jaxpr.constvars,
        invars=jaxpr.invars,
        eqns=_needed(jaxpr.eqns, results),
        outvars=results,
    )
    return parts, [stretch for stretch in (*stretches, (size - covered, [])) if stretch[0]]


def _offset(pad: Any) -> int | None:
    """Return where a pad puts its operand, if that stays in one piece and the rest is zero."""
    ((before, after, between),), blank = pad.params["padding_config"], pad.invars[1]
    is_plain = min(before, after) >= 0 and not between and isinstance(blank, Literal) and blank.val == 0
    return before if is_plain else None


def _needed(equations: list[Any], results: list[Any]) -> list[Any]:
    used, kept = {atom for atom in results if not isinstance(atom, Literal)}, []
    for equation in reversed(equations):
        if equation.effects or used.intersection(equation.outvars):
            used.update(atom for atom in equation.invars if not isinstance(atom, Literal))
            kept.append(equation)
    return kept[::-1]
