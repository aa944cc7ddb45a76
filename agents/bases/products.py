"""Choosing which products of factors go into a basis."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TypeAlias

from sojourn.agents.bases.factors import Factor
from sojourn.agents.bases.features import MAX_FUNCTIONS, Term, require_few

Ladder: TypeAlias = Sequence[tuple[Factor, int]]  # one coordinate's factors, each with a grade


def products_up_to(ladders: Sequence[Ladder], grade: int, interactions: int) -> list[Term]:
    """Every product of at most `interactions` factors whose grades sum to at most `grade`."""
    terms = list(islice(products(ladders, grade, interactions), MAX_FUNCTIONS + 1))
    require_few(len(terms))
    return sorted(terms, key=len)


def products(ladders: Sequence[Ladder], grade: int, interactions: int) -> Iterator[Term]:
    yield ()
    if interactions == 0:
        return
    for position, ladder in enumerate(ladders):
        for factor, cost in ladder:
            if cost <= grade:
                for rest in products(ladders[position + 1 :], grade - cost, interactions - 1):
                    yield (factor, *rest)
