"""An input whose law is fitted to a column of measurements."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from uqflow.errors import StudyError, listing
from uqflow.inputs.catalogue import LawOptions
from uqflow.inputs.fitting import DEFAULT_CANDIDATES, FEWEST, FitAccount, check_candidates, fit_laws, fit_warnings
from uqflow.inputs.law import Law
from uqflow.options import OneOrMore
from uqflow.tables.missing_marks import sentinel_warnings
from uqflow.tables.read import TableOptions, read_table


class Measured(LawOptions, TableOptions):
    """The candidate with the lowest BIC on a column of measurements."""

    data: str
    """A table."""
    column: str | None = None
    """Its column; by default the only one, or the one named as the input is."""
    candidates: OneOrMore[str] = list(DEFAULT_CANDIDATES)
    """The laws to try: these, loguniform, triangular, beta, or OpenTURNS class names."""

    def fit(self, name: str, folder: Path) -> tuple[Law, FitAccount]:
        """The law, and the account of how it was chosen."""
        check_candidates(self.candidates)
        table = read_table(folder / self.data, self.decimal, self.sheet)
        takes_only_column = self.column is None and len(table.names) == 1
        column = 0 if takes_only_column else table.require(self.column or name)
        filled = [row for row, cell in enumerate(table.cells(column)) if cell]
        values = np.array([table.number(row, column) for row in filled])
        if len(values) < FEWEST or np.ptp(values) == 0:
            raise StudyError(f"a fit needs at least {FEWEST} values, not all equal; state a law instead", "data")
        # Not the study's seed: the same measurements always get the same p-values and warnings.
        candidates = fit_laws(values, self.candidates, np.random.default_rng(0))
        if not candidates:
            raise StudyError(f"none of {listing(self.candidates)} can give these values; add others", "candidates")
        warnings = table.notes + sentinel_warnings(table, [column]) + fit_warnings(name, len(values), candidates)
        if empty := len(table.rows) - len(filled):
            warnings.append(f"The fit of {name} leaves out the empty cells of its column in {self.data}: {empty}.")
        return candidates[0].law, FitAccount(size=len(values), candidates=candidates, warnings=warnings)
