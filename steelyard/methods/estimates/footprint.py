"""Where in the design each estimate's units lie. No weight changes that."""

from functools import cached_property

from steelyard.methods.arrays import Mask, Sparse, held
from steelyard.methods.estimates.terms import Terms
from steelyard.methods.sampling.design import Design


class Footprint:
    def __init__(self, design: Design, terms: Terms) -> None:
        self._design, self._terms = design, terms

    @cached_property
    def sampled(self) -> Mask:
        """The units whose stratum is not taken whole."""
        strata = self._design.strata
        return ~strata.whole[strata.of[self._design.psu]]

    @cached_property
    def members(self) -> Sparse:
        """Terms by PSUs: 1 where the PSU has any of the term's units."""
        return held(self._terms.members, self._design.psu)

    @cached_property
    def contributors(self) -> Sparse:
        """The same, for sampled units that add to the numerator or the denominator."""
        involved = abs(self._terms.numerators) + abs(self._terms.denominators)
        if not self.sampled.all():
            involved = involved.multiply(self.sampled).tocsr()
        return held(involved, self._design.psu)
