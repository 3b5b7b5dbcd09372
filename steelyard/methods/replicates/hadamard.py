"""Hadamard matrices: Paley's two constructions over any finite field, and their products."""

from functools import cache
from itertools import product
from math import ceil, isqrt

import numpy as np

from steelyard.methods.arrays import Index


def _prime_power(number: int) -> tuple[int, int] | None:
    prime = next((p for p in range(2, isqrt(number) + 1) if number % p == 0), number)
    power = round(np.log(number) / np.log(prime)) if number > 1 else 0
    return (prime, power) if power and prime**power == number else None


def _characters(prime: int, power: int) -> Index:
    """For each element of the field, numbered by its digits: 0, 1 if it is a square, or -1."""
    size, places = prime**power, [prime**k for k in range(power)]
    # Look for a polynomial modulo which the powers of x run through every element but 0.
    for tail in product(range(prime), repeat=power):
        characters, digits = np.zeros(size, dtype=np.int8), [1] + [0] * (power - 1)
        for exponent in range(size - 1):
            element = sum(d * place for d, place in zip(digits, places, strict=True))
            if characters[element] or not element:
                break
            characters[element] = 1 - 2 * (exponent % 2)
            digits = [
                (d + digits[-1] * t) % prime for d, t in zip([0, *digits], tail, strict=False)
            ]
        else:
            return characters
    raise AssertionError("every finite field has a primitive polynomial")


def _conference(prime: int, power: int) -> Index:
    size = prime**power
    differences = np.zeros((size, size), dtype=np.int32)
    for place in (prime**k for k in range(power)):
        digit = (np.arange(size) // place % prime).astype(np.int32)
        differences += (digit[:, None] - digit) % prime * place
    bordered = np.ones((size + 1, size + 1), dtype=np.int8)
    bordered[1:, 1:] = _characters(prime, power)[differences]
    bordered[0, 0], bordered[1:, 0] = 0, 1 if size % 4 == 1 else -1
    return bordered


@cache
def constructible(order: int) -> bool:
    return order == 2 or (order % 4 == 0 and any(_ways(order)))


def _ways(order: int) -> tuple[tuple[int, int] | None, tuple[int, int] | None, int | None]:
    """The field of Paley's first construction, that of his second, and a factor of a product."""
    factors = (a for a in range(2, isqrt(order) + 1) if order % a == 0)
    return (
        _prime_power(order - 1),
        _prime_power(order // 2 - 1) if order % 8 == 4 else None,
        next((a for a in factors if constructible(a) and constructible(order // a)), None),
    )


def next_order(least: int) -> int:
    order = 4 * max(1, ceil(least / 4))
    while not constructible(order):
        order += 4
    return order


def hadamard(order: int) -> Index:
    """Orthogonal columns of 1 and -1, the first of them constant."""
    two = np.array([[1, 1], [1, -1]], dtype=np.int8)
    if order == 2:
        return two
    first, second, factor = _ways(order)
    signs: Index
    if factor:
        signs = np.kron(hadamard(factor), hadamard(order // factor))
    elif first:
        signs = _conference(*first) + np.eye(order, dtype=np.int8)
    else:
        assert second
        other = np.array([[1, -1], [-1, -1]], dtype=np.int8)
        signs = np.kron(_conference(*second), two) + np.kron(
            np.eye(order // 2, dtype=np.int8), other
        )
    return signs * signs[:, :1]
