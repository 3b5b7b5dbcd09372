"""What `init` tells its user: what it found, what it did not, and what only they can know."""

from steelyard.errors import listing
from steelyard.survey.template.guesses import Guesses
from steelyard.survey.template.outcome_codes import sort_codes
from steelyard.survey.template.profiles import names


def guessed(found: Guesses) -> dict[str, list[str]]:
    """The columns for each key that was looked for; none where it was not found."""
    columns = {"id": found.id.columns}
    if len(found.probabilities) == 1:  # Of several, the user must choose.
        columns["probability"] = found.probabilities
    elif not found.probabilities:
        columns["weight"] = found.weight.columns
    if found.series:
        columns["replicates"] = found.series[0].columns
    else:
        columns |= {"strata": found.strata.columns, "psu": found.psu.columns}
        if found.frame_size.columns:
            columns["frame_size"] = found.frame_size.columns
    columns["status"] = [found.status] if found.status else []
    return {key: names(chosen) for key, chosen in columns.items()}


def blanks(found: Guesses, controls: str) -> list[str]:
    """All that the recipe marks FILL IN."""
    needs = []
    if not found.columns:
        needs.append("`positions`, from the file's layout, as its columns have fixed widths")
    if found.decimal_in_doubt:
        needs.append("`decimal`, as the numbers could be read in two ways")
    if len(found.probabilities) > 1:
        needs.append(f"`probability`, from {listing(names(found.probabilities))}")
    elif not (found.weight.columns or found.probabilities):
        needs.append("`weight`: a column, or equal weights")
    if found.has_lonely_psu and not found.series:
        needs.append("`lonely_psu`, as a stratum has one PSU")
    if found.status and len(sort_codes(found.status)) < found.status.distinct:
        needs.append(f"`status`: what the codes of {found.status.name} mean")
    if found.series:
        needs.append("the replicates' `scale` or `fay`, from the survey's documentation")
    if found.margins:
        needs.append(f"the totals in {controls}, for {listing(names(found.margins))}")
    return needs


def cautions(found: Guesses) -> list[str]:
    notes = []
    if found.may_be_controls:
        notes.append(
            "This looks like a table of totals. If it is, run `init` on the sample, and name this "
            "file under `controls`."
        )
    if not (found.series or found.psu.columns):
        notes.append("If units were drawn in clusters, standard errors need the `psu`.")
    return notes
