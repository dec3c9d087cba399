"""What `curve_fit` asks of a model in order to adapt a guess."""

import itertools
from collections.abc import Collection

from jaxlm.models._model import Model, Sum, Term
from jaxlm.models._polynomials import Powers

# Every order of five like terms.
_MAX_ORDERS = 120


def offsets(model: Model) -> list[str]:
    """Return the parameters that raise the whole model by their own amount."""
    return [part._offset for part in _summands(model) if isinstance(part, Powers)]


def reorderings(model: Model, free: Collection[str]) -> list[list[int]]:
    """Return permutations of the parameters that give the same curve and move only the free ones.

    The first is the identity.
    """
    kinds: dict[type, list[Term]] = {}
    for part in _summands(model):
        if hasattr(part, "_coordinates") and set(part.names) <= set(free):
            kinds.setdefault(type(part), []).append(part)
    terms, orders = list(itertools.chain(*kinds.values())), []
    choices = (itertools.islice(itertools.permutations(alike), _MAX_ORDERS) for alike in kinds.values())
    for choice in itertools.islice(itertools.product(*choices), _MAX_ORDERS):
        pairs = zip(terms, itertools.chain(*choice), strict=True)
        source = {
            name: other for term, new in pairs for name, other in zip(term.names, new.names, strict=True)
        }
        orders.append([model.names.index(source.get(name, name)) for name in model.names])
    return orders


def _summands(model: Model) -> list[Term]:
    return [part for part in (model.parts if isinstance(model, Sum) else [model]) if isinstance(part, Term)]
