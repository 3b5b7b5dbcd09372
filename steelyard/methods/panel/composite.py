"""Composite estimation: totals of the cycle before, as further controls of this one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from steelyard.errors import SteelyardError, counted, listing
from steelyard.methods.arrays import Block, Index, Mask, Sparse, Vector, matrix, ranks
from steelyard.methods.engine.step import Setting
from steelyard.methods.panel.handover import (
    Domain,
    Handover,
    domain_values,
    entering_units,
    linked_code,
    linked_number,
    wave_numbers,
)
from steelyard.methods.sampling.units import Crossing
from steelyard.schemas.panel import CompositeSettings, CompositeTotal

LEAST_LINKED = 0.5
_FEW_LINKED = 10
_NEAR_SIZE, _FAR_FROM_SIZE = 1.01, 2.0
"""The factors between the sum of the incoming weights and N at which `ak` notes, and refuses."""
_LARGE_FRACTION = 0.05


@dataclass(frozen=True, eq=False)
class CompositeControls:
    """One composite total's columns of the calibration, one for each domain."""

    labels: list[str]
    keys: list[Index]
    """Units that agree on all of these have the same x."""
    x: Sparse
    """Units by domains, apart from `entering`."""
    handed: Block
    """Domains by replicates: the part of the controls that the cycle before gives."""
    entering: tuple[Mask, Vector] | None = None
    """The units that have a further x in every domain, and that x."""
    own: Vector | None = None
    """For each unit, what its incoming weight times x adds to the control."""

    def model(self, units: Index) -> Sparse:
        if self.entering is None:
            return self.x[units]
        among, level = self.entering
        column = sparse.csr_array(among[units, None], dtype=float)
        return self.x[units] + column @ sparse.csr_array(level[None, :])

    def keeping(self, kept: Mask) -> "CompositeControls":
        return replace(
            self,
            labels=_chosen(self.labels, kept),
            x=self.x[:, np.flatnonzero(kept)],
            handed=self.handed[kept],
            entering=self.entering and (self.entering[0], self.entering[1][kept]),
        )


class Composite:
    """`size` is N, the sum of weights that the step's other controls give."""

    def __init__(
        self, settings: CompositeSettings, setting: Setting, among: Mask, size: float
    ) -> None:
        assert setting.panel
        self._settings, self._setting, self._among, self._size = settings, setting, among, size
        self._panel, self._handover = setting.panel.settings, setting.panel.handover
        self.link_rate: float | None = None
        """The share of the continuing units that were found in the cycle before."""
        self.notes: list[str] = []
        self.controls: list[CompositeControls] = []
        self.follows_size = settings.method == "regression"
        """Whether the controls are in proportion to N."""
        self._entering = entering_units(setting.units, self._panel, among)
        if self._handover:
            self._check_coordinated(self._handover)
            self.notes += [*self._absent_waves(), *self._unfollowed_errors()]
        if settings.method == "ak":
            self._check_size()
            self.controls = [self._ak(*total) for total in enumerate(settings.totals)]
        elif self._handover:
            linked = self._linked(self._handover)
            self.controls = [
                self._regression(*total, linked) for total in enumerate(settings.totals)
            ]

    def _check_coordinated(self, handover: Handover) -> None:
        replicates = self._setting.replicates
        if len(replicates) and not (
            handover.lineage and handover.lineage[-1] in replicates.lineage
        ):
            raise SteelyardError(
                f"{self._setting.user}: the replicates do not continue those of {handover.cycle}, "
                "so they cannot carry its sampling error. Use the bootstrap with the same `count`, "
                "or a `group` column with the same groups, or the same supplied columns, in every "
                "cycle."
            )

    def _absent_waves(self) -> list[str]:
        assert self._panel.wave
        entering = self._panel.entering
        found = self._setting.units.categories(self._panel.wave).find(entering)
        absent = [wave for wave, code in zip(entering, found, strict=True) if code is None]
        if not absent:
            return []
        return [f"`entering` lists {listing(absent)}, which no unit has in '{self._panel.wave}'."]

    def _unfollowed_errors(self) -> list[str]:
        design, replicates = self._setting.design, self._setting.replicates
        fractions, causes = design.strata.fractions(replicates.fpc), []
        if design.later_stages or (design.settings.response_variance and fractions.any()):
            causes.append("draws within PSUs are not carried from one cycle to the next")
        if (fractions[fractions < 1] > _LARGE_FRACTION).any():
            causes.append("the correction also shrinks the variance of replacing PSUs")
        if not causes or replicates.method in ("none", "supplied"):
            return []
        return [
            f"{self._setting.user}: the composite's standard errors are rough, as "
            f"{', and '.join(causes)}."
        ]

    def _check_size(self) -> None:
        """The AK controls are totals under the incoming weights, which nothing brings to N."""
        ratio = self._setting.weights[self._among].sum() / self._size
        problem = (
            f"{self._setting.user}: the incoming weights add to {ratio:.1%} of the controls' "
            "population, and the AK formula holds its totals to that scale. Calibrate to the "
            "margins in an earlier step."
        )
        if not 1 / _FAR_FROM_SIZE < ratio < _FAR_FROM_SIZE:
            raise SteelyardError(problem)
        if not 1 / _NEAR_SIZE < ratio < _NEAR_SIZE:
            self.notes.append(problem)

    def _note(self, labels: list[str], chosen: Mask, words: str) -> None:
        if chosen.any():
            self.notes.append(f"{self._setting.user} {words}: {listing(_chosen(labels, chosen))}.")

    def _linked(self, handover: Handover) -> Mask:
        values = self._setting.units.numbers(linked_number(self._settings.totals[0].of))
        continuing = self._among & ~self._entering
        linked = continuing & ~np.isnan(values)
        self.link_rate = linked.sum() / max(continuing.sum(), 1)
        found = f"{linked.sum():,} of {counted(int(continuing.sum()), 'continuing unit')}"
        if self.link_rate < LEAST_LINKED:
            raise SteelyardError(
                f"{self._setting.user}: only {found} had weight in {handover.cycle}, so the "
                "composite would pin this cycle to that one. See that `link` names the same unit "
                "in both, and that `entering` lists every new wave."
            )
        self.notes.append(f"{self._setting.user} linked {found} to {handover.cycle}.")
        return linked

    def _values(self, total: CompositeTotal) -> tuple[Vector, Crossing]:
        """z, and the domains. Only respondents have values."""
        responding = self._among & self._setting.status.respondent
        return domain_values(self._setting.units, total, responding, self._setting.user)

    def _handed(self, position: int, now: Crossing) -> tuple[list[Domain], Block, Block]:
        """This cycle's domains and then the others of the last, with its `final` and `staying`.

        Its replicates are moved as far as they would be under this cycle's scales.
        """
        domains = [now.key(domain) for domain in range(len(now))]
        scales = self._setting.replicates.scales
        if self._handover is None:
            nothing = np.zeros((len(domains), scales.size + 1))
            return domains, nothing, nothing
        handed = self._handover.totals[self._setting.name, position]
        places = {
            domain: place for place, domain in enumerate(dict.fromkeys(domains + handed.domains))
        }
        stretch = np.sqrt(np.r_[0, self._handover.scales[: scales.size] / scales])
        final = handed.final
        if self.follows_size:
            final = final * self._size / self._handover.sizes
        blocks = np.zeros((2, len(places), stretch.size))
        for block, values in zip(blocks, (final, handed.staying), strict=True):
            moves = values[:, : stretch.size] - values[:, :1]
            block[[places[domain] for domain in handed.domains]] = values[:, :1] + stretch * moves
        return list(places), blocks[0], blocks[1]

    def _regression(self, position: int, total: CompositeTotal, linked: Mask) -> CompositeControls:
        """x = (1 - α) level + α change, with the control Z (Fuller and Rao, 2001).

        The level is Z / N for an entering unit, else z₋. The change is z + (z₋ - z) / δ. In a
        replicate x stays as it is, and the control moves as far as recomputing x would make it.
        A domain in which no linked unit had a value is left out: only wild weights could meet it.
        """
        setting, alpha, entering = self._setting, self._settings.alpha, self._entering
        z, now = self._values(total)
        domains, previous, _ = self._handed(position, now)
        earlier, domain_before = self._earlier(total, linked, domains)
        incoming = setting.weights[self._among].sum()
        delta, beta = (setting.weights[part].sum() / incoming for part in (linked, entering))
        own_share = np.select([entering, linked], [alpha, alpha * (1 - 1 / delta)], 1.0)
        x = _by_domain(now.codes, own_share * z, len(domains))
        x += _by_domain(domain_before, (1 - alpha + alpha / delta) * earlier, len(domains))
        control, labels = previous[:, :1], _labels(total, now, domains)
        links = np.bincount(domain_before[earlier != 0], minlength=len(domains))
        has_value = _holding(now.codes, z, len(domains)) | (control[:, 0] != 0)
        self._note(labels, has_value & (links == 0), "leaves out what no linked unit had before")
        few = f"has controls that rest on fewer than {_FEW_LINKED} linked units, and add noise"
        self._note(labels, (links > 0) & (links < _FEW_LINKED), few)
        return CompositeControls(
            labels,
            [
                now.codes + 1,
                ranks(own_share * z),
                domain_before + 1,
                ranks(earlier),
                entering.astype(int),
            ],
            x,
            control + (1 - (1 - alpha) * beta) * (previous - control),
            entering=(entering, (1 - alpha) * control[:, 0] / self._size),
        ).keeping(links > 0)

    def _earlier(
        self, total: CompositeTotal, linked: Mask, domains: list[Domain]
    ) -> tuple[Vector, Index]:
        """z₋ for the linked units, and their domains in the cycle before."""
        units = self._setting.units
        values = np.where(linked, units.numbers(linked_number(total.of)), 0)
        before = units.cross(list(map(linked_code, total.by)), values != 0, self._setting.user)
        places = {domain: place for place, domain in enumerate(domains)}
        found = np.array([*(places[key] for key in before.spellings()), -1])
        return values, found[before.codes]

    def _ak(self, position: int, total: CompositeTotal) -> CompositeControls:
        """Y′ = (1 - K) Y + K [Y′₋ + (the change in the continuing waves) / δ] + A β.

        β is the entering waves' total, less 1/δ - 1 times that of the others (US Census Bureau,
        Technical Paper 66). In the first cycle Y′ is Y.
        """
        z, now = self._values(total)
        domains, previous, staying = self._handed(position, now)
        continues = wave_numbers(self._setting.units, self._panel, self._among)[1]
        delta = continues.sum() / (continues.size - 2)
        k, a = (total.k or 0, total.a or 0) if self._handover else (0, 0)
        labels, held = _labels(total, now, domains), _holding(now.codes, z, len(domains))
        self._note(labels, ~held & (previous[:, 0] != 0), "leaves out what no unit has any more")
        return CompositeControls(
            labels,
            [now.codes + 1, ranks(z), self._entering.astype(int)],
            _by_domain(now.codes, z, len(domains)),
            k * (previous - staying / delta),
            own=np.where(self._entering, 1 - k + a, 1 - k + k / delta - a * (1 / delta - 1)),
        ).keeping(held)


def _chosen(labels: list[str], chosen: Mask) -> list[str]:
    return [labels[domain] for domain in np.flatnonzero(chosen)]


def _holding(codes: Index, values: Vector, count: int) -> Mask:
    """The domains in which some unit has a value."""
    return np.bincount(codes[values != 0], minlength=count) > 0


def _by_domain(codes: Index, values: Vector, count: int) -> Sparse:
    units = np.flatnonzero((codes >= 0) & (values != 0))
    return matrix(units, codes[units], values[units], (codes.size, count))


def _labels(total: CompositeTotal, now: Crossing, domains: list[Domain]) -> list[str]:
    gone = [
        ", ".join(map("=".join, zip(total.by, key, strict=True))) for key in domains[len(now) :]
    ]
    return [
        " in ".join(filter(None, [f"composite {total.of}", label])) for label in now.labels + gone
    ]
