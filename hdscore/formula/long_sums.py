"""Brackets that let Python compile a sum of thousands of terms."""

from __future__ import annotations

_RUN = 100  # terms; Python's compiler takes a level of recursion for each
_OPENING, _CLOSING = ("(", "[", "{"), (")", "]", "}")
_TIGHTER = ("+", "-", "*", "/", "//", "%", "@", "**", "~", ".")  # than or as a sum
_WORDS = ("and", "or", "not", "if", "else", "in", "is")


def bracketed(code: list[str]) -> str:
    """The tokens as text, with each long sum cut into bracketed runs at its plus signs."""
    levels: list[list[str]] = [[]]  # at each open bracket; a closed one is a single piece
    for token in code:
        if token in _OPENING:
            levels.append([token])
        elif token in _CLOSING and len(levels) > 1:
            opening, *inner = levels.pop()
            levels[-1].append(f"{opening} {_joined(inner)} {token}")
        else:
            levels[-1].append(token)
    return " ".join(map(_joined, levels))


def _joined(pieces: list[str]) -> str:
    done: list[str] = []
    terms: list[list[str]] = [[]]
    for piece in pieces:
        operand = piece[-1].isalnum() or piece[-1] in "_.)]}'\""
        if piece in _WORDS or not (operand or piece in _TIGHTER):  # a comma or a comparison
            done, terms = [*done, _sum(terms), piece], [[]]
        elif piece == "+" and terms[-1] and terms[-1][-1] not in _TIGHTER:
            terms.append([])
        else:
            terms[-1].append(piece)
    return " ".join(filter(None, [*done, _sum(terms)]))


def _sum(terms: list[list[str]]) -> str:
    parts = [" ".join(term) for term in terms]
    while len(parts) > _RUN:
        parts = [f"( {' + '.join(parts[k : k + _RUN])} )" for k in range(0, len(parts), _RUN)]
    return " + ".join(parts)
