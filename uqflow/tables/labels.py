"""Texts that stand where numbers do: marks of a missing value, and the labels of summary rows."""

from __future__ import annotations

import re
from functools import lru_cache

from uqflow.tables.cells import folded

NO_VALUE = re.compile(
    r"n/?a|n\.a\.|n\.d\.|null|none|missing|undefined|fail(?:ed|ure)?|diverged|-+|\?+|#[A-Z][A-Z/0]+[!?]?",
    re.IGNORECASE,
)
"""What solvers and spreadsheets print in place of a number."""

# English, French, German, Spanish, Portuguese, Italian, Dutch, the Nordic languages, Polish, Czech, Turkish, Russian,
# Chinese, Japanese and Korean.
_SUM = (
    "totals?|grand total|sub-? ?total|sum|overall|totaux|totale|somme|sous-total|cumul|summe|gesamt(?:summe|ergebnis)?|"
    "insgesamt|zwischensumme|suma|totales|soma|somma|totaal|som|summa|totalt|i alt|yhteensä|razem|celkem|součet|"
    "toplam|итого|всего|сумма|合计|总计|合計|総計|總計|小计|小計|합계|[\u03c3∑]"
)
_MEAN = (
    "mean|averages?|avg|moyenne|moy|mittel(?:wert)?|durchschnitt|m[eé]dia|promedio|gemiddelde|medel(?:värde)?|"
    "gjennomsnitt|gennemsnit|keskiarvo|średnia|průměr|ortalama|среднее|平均[值値]?|평균"
)
_OTHER = (
    "min(?:imum|imo)?|max(?:imum)?|m[ií]nimo|m[aá]ximo|massimo|m[eé]dian[ea]?|std|st\\.? ?dev|std\\.? ?dev|sd|"
    "standard deviation|[eé]cart[- ]type|standardabweichung|variance|count|range|rms"
)
# A label may go on with a colon, a bracket or a few words, as in "Total of all tests:".
_STATISTICS = {
    name: re.compile(rf"(?:{words})\.?(?:\s*[:=]|\s*[(\[].*|\s+[^\W\d]+){{0,3}}")
    for name, words in (("sum", _SUM), ("mean", _MEAN), ("other", _OTHER))
}


def is_no_value(cell: str) -> bool:
    return bool(NO_VALUE.fullmatch(cell))


@lru_cache(maxsize=1024)
def statistic_named(cell: str) -> str | None:
    """If this could label a summary row, as ``Total (3 tests)`` could, which: "sum", "mean" or "other"."""
    label = folded(cell).strip("*_ ")
    return next((name for name, pattern in _STATISTICS.items() if pattern.fullmatch(label)), None)
