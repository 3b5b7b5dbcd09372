"""`blanks: keep`: who is blank in a margin, and what share of its controls is due to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from steelyard.gates.evidence import Evidence, Passage
from steelyard.gates.membership import Classes, class_label, crossed
from steelyard.methods.arrays import Block, Index, Mask, matrix, quotient, summing
from steelyard.methods.calibration.controls import blank_label, control_label, joint_label
from steelyard.schemas.steps import CalibrateSettings, ControlBlock


@dataclass(frozen=True, eq=False)
class Sharing:
    """Groups of a margin's first classes, in each of which one class of blanks may take a share."""

    groups: Index
    is_blank: Mask


@dataclass(frozen=True)
class Blanks:
    """A margin's sharings, the narrowest groups first."""

    sharings: tuple[Sharing, ...] = ()
    labels: tuple[str, ...] = ()

    def kept(self, totals: Block, incoming: Block) -> Block:
        """The totals once blanks have their share. Both arguments are classes by replicates."""
        totals = np.array(np.broadcast_to(totals, incoming.shape))
        for sharing in self.sharings:
            groups, is_blank, count = sharing.groups, sharing.is_blank[:, None], sharing.groups.size
            sums, own, arriving = summing(groups), totals[:count], incoming[:count]
            share = quotient(sums @ (arriving * is_blank), sums @ arriving)[groups]
            totals[:count] = np.where(is_blank, share * (sums @ own)[groups], (1 - share) * own)
        return totals


def answering(evidence: Evidence, columns: Sequence[str]) -> Mask:
    """The units that are blank in none of the columns."""
    answered = np.ones(evidence.status.size, dtype=bool)
    for column in columns:
        answered &= evidence.categories(column).codes >= 0
    return answered


def _groups(
    evidence: Evidence, columns: Sequence[str], among: Mask, known: Classes
) -> tuple[Index, list[str]]:
    """The group of each unit in `among`, and their names. Those that share a class are one."""
    groups, keys = crossed(evidence, columns, among)
    holds = matrix(groups[known.among[among]], known.of, 1.0, (len(keys), len(known.labels)))
    into = connected_components(holds @ holds.T, directed=False)[1]
    _, first, sizes = np.unique(into, return_index=True, return_counts=True)
    names = [class_label(columns, keys[group]) for group in first]
    return into[groups], list(map(joint_label, names, sizes))


def with_blank_classes(
    settings: CalibrateSettings, passage: Passage, block: ControlBlock, known: Classes
) -> tuple[Classes, Blanks]:
    """The margin's classes, followed by those of its blanks.

    Units keep their share within the columns that another margin has too, if they answered those.
    The rest keep theirs within the groups of `shares`.
    """
    (by, of), evidence = block, passage.evidence
    others = [other for other in settings.control_blocks() if other != block and other[1] == of]
    outer = [column for column in by if column in settings.shares_within]
    inner = [column for column in by if column in outer or any(column in b for b, _ in others)]
    class_of, labels, sharings = np.full(known.among.size, -1), list(known.labels), []
    class_of[known.among] = known.of
    for within, skipped in ((inner, by), (outer, inner)):
        among = passage.receivers & answering(evidence, within)
        blank = among & (class_of < 0)
        if not blank.any():
            continue
        groups, names = _groups(evidence, within, among, known)
        held, numbers = np.unique(groups[blank[among]], return_inverse=True)
        first = len(labels)
        class_of[blank] = first + numbers
        columns = [column for column in skipped if column not in within]
        labels += [control_label(blank_label(names[group], columns, by), of) for group in held]
        group_of = np.zeros(len(labels), dtype=int)
        group_of[class_of[among]] = groups
        sharings.append(Sharing(group_of, np.arange(len(labels)) >= first))
    placed = class_of >= 0
    blanks = Blanks(tuple(sharings), tuple(labels[len(known.labels) :]))
    return Classes(placed, class_of[placed], labels), blanks
