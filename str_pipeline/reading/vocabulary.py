"""Words that the reader recognises, and a quick judgement of what one cell holds."""

import re
from collections import Counter
from collections.abc import Sequence
from enum import Enum
from functools import lru_cache

from str_pipeline.reading.calendars import (
    EVERY_MONTH,
    PERIOD_LETTERS,
    WORD,
    familiar_language,
    languages_with,
    months_of,
    plain,
)
from str_pipeline.reading.cells import fold


def word_set(words: str) -> set[str]:
    return set(words.split())


SPREADSHEET_ERRORS = frozenset(
    ["#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#wert!", "#zahl!", "#bezug!", "#valeur!"]
)
# Statistical offices write a dash for exactly zero, and dots, a colon or the like for what is unknown.
DASHES = {"-", "–", "—", "−", "\uff0d"}
DOTS = {".", "..", "...", "…", ":"}
WITHHELD = DOTS | {"x", "X", "/"}
MISSING = SPREADSHEET_ERRORS | DASHES | DOTS | {"", "--", "---", "?"}
MISSING |= word_set("na n/a n.a. nan -nan nat null none nil missing #n/a #na #nv <na> (null) (blank) \\n")

CURRENCY = (
    r"(?:[A-Z]{1,2}\$|[$€£¥￥₹₩₽₺₪₫฿₴₦₱%]|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|円|元"
    r"|USD|EUR|GBP|JPY|CHF|AUD|CAD|NZD|CNY|INR|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR)"
)

COMMENT = "#|//|```"
BOUND = "(?:[<>]=?|[≤≥~≈])"
_SYMBOLS = r"[*#†‡§ᵃᵇᶜᵈᵉᶠᵖʳ]{1,3}"
_BRACKETED = r"\(\*?[A-Za-z][A-Za-z\d ,.]{0,14}\)|\[[A-Za-z\d ,.]{1,15}\]"
# Letters that could scale a number or change its sign, as in 5k, 5M, 5bn, 5 ns and 5 CR, are not flags.
_LETTERS = r"(?!bn|cr|dr|[nu]s)(?:(?<= )b[c-fpu]{0,2}|[ac-fijnp-suvxz][b-fnp-su]{0,2})|[AC-FHIJNP-SU-Z]"
_REMARKS = r"(?i:est|estimated?|prov|provisional|prelim|preliminary|rev|revised)\.?"
_AFTER_SPACE = r"(?<=\d )\(\d\d?\)|(?<=: )[A-Za-z@]{1,3}"  # A footnote's number, or why there is a gap.
# FLAG may follow a number. NOTE_MARK may follow a date, so it has nothing that could be a part of one.
FLAG = rf"(?: *(?:{_SYMBOLS}|{_BRACKETED}|(?<![A-Za-z])(?:{_REMARKS}|{_LETTERS})|{_AFTER_SPACE})){{1,3}}"
NOTE_MARK = rf"(?: *(?:{_SYMBOLS}|{_BRACKETED})| [prePRE]| \(\d\))"

# Only abbreviations with one meaning: CST, IST and BST each have several.
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
ZONE_HOURS |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9}
ZONE_HOURS |= {"aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}

DATE_WORDS = word_set("ds date datetime timestamp time dt datum fecha data zeit epoch unixtime ts 日期 日付")
DATE_WORDS |= {"yyyymm", "yyyymmdd", "timestamps", "dates"}
COUNTER_WORDS = word_set("t step period index tick")
ROW_NUMBER_NAMES = {"rownames", "row names", "unnamed: 0", "index level 0"}
PART_OF_TIME = {
    name: part
    for part, names in {
        "year": "year yr yyyy jahr annee année año ano anno jaar år rok vuosi év tahun год 年 年份 년",
        "quarter": "quarter qtr quartal trimestre kwartaal kvartal квартал",
        "month": "month mon mo mnth mm monat mois mes mês mese maand månad måned miesiąc měsíc kuukausi "
        "hónap bulan месяц 月 月份 월",
        "week": "week wk woche kw semaine semana settimana vecka uge uke",
        "day of the year": "doy dayofyear yday",
        "day": "day dd dy tag jour dia día giorno dag dzień päivä день 日",
        "hour": "hour hr hh he hourending hourofday stunde heure hora ora uur time zeit uhrzeit",
        "minute": "minute min mn",
    }.items()
    for name in names.split()
}
SHORT_CLOCK_NAMES = {
    "minute": word_set("minutes mins mm m 分"),
    "second": word_set("seconds secs sec sekunde ss s 秒"),
}
TOTAL = re.compile(
    r"(?i)\W*(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|average|avg|mean"
    r"|annual|median|min|max|minimum|maximum|count|合計|合计|总计|итого)\b"
)
# A spreadsheet's number for a day from 1954 to 2064.
SERIAL = re.compile(r"[2-5]\d{4}(?:[.,]\d+)?")

_NUMBER = re.compile(r"[-+−–(]? ?[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?[-)]?|[-+]?(?i:inf|infinity|∞)")
_CURRENCY = re.compile(CURRENCY)
_MARKS = re.compile(rf"^{BOUND} *|(?<=[\W\d])(?<!\d\.)(?<!\d\. ){FLAG}$")
_NOTE_MARK = re.compile(f"{NOTE_MARK}$")
_FRACTION_AND_LETTERS = re.compile(r"\d+(?:[.,]\d{3})*[.,]\d+ ?[a-z]*")
_DOTTED_DATE = re.compile(r"\d{1,4}\. ?\d{1,2}\. ?\d{1,4}\.?|\d{4} \d\d \d\d")
_CLOCK = re.compile(
    r"(?i)\d{1,2}(?::\d\d){1,2}(?:[.,]\d+)? ?(?:[ap]\.?m\.?)?|\d{1,2} ?[ap]m|\d\d?:\d\d ?[-–] ?\d\d?:\d\d"
)
_JOINING_WORDS = word_set(
    "the of and are is was were by for from in on with der die und von für des les du del los"
)
_CLOCK_WORDS = {*ZONE_HOURS, *PERIOD_LETTERS, *word_set("am pm a p t")}


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    DATE = "date"
    CLOCK = "clock"
    TEXT = "text"


DATA = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    """Guess what a cell holds, without parsing it. This guides the search for header and columns."""
    if cell.replace(".", "", 1).isdecimal():
        return Kind.NUMBER
    if cell.lower() in MISSING:
        return Kind.EMPTY
    if len(cell) > 64:
        return Kind.TEXT
    if _DOTTED_DATE.fullmatch(cell):
        return Kind.DATE
    if _NUMBER.fullmatch(_CURRENCY.sub("", cell).strip()):
        return Kind.NUMBER
    if _CLOCK.fullmatch(cell):
        return Kind.CLOCK
    if _looks_like_date(plain(_NOTE_MARK.sub("", cell))):
        return Kind.DATE
    bare = _MARKS.sub("", cell)
    return kind_of(bare) if bare and bare != cell else Kind.TEXT


def has_comment_mark(text: str) -> bool:
    return re.match(COMMENT, text) is not None


def is_code(cell: str) -> bool:
    """Whether a cell is a whole number with letters attached."""
    return re.fullmatch(r"\d+[A-Za-z]+", cell) is not None


def is_year(cell: str) -> bool:
    return re.fullmatch(rf"(1[89]|2[01])\d\d{NOTE_MARK}?", cell) is not None


def count_kinds(cells: Sequence[str]) -> Counter[Kind]:
    """Count the cells of each kind, where a cell's kind can depend on the other cells.

    Beside written dates, years and spreadsheet serials are dates too. Cells like 1a are flagged numbers only
    among other numbers. Cells like api-01 are months of an unfamiliar language only if their word varies.
    """
    kinds = Counter(map(kind_of, cells))
    if kinds[Kind.NUMBER] <= sum(map(is_code, cells)):
        kinds[Kind.TEXT] += kinds.pop(Kind.NUMBER, 0)
    if kinds[Kind.DATE] > 1:
        word, *others = {re.sub(r"\W+\d+$", "", cell.lower()) for cell in cells if kind_of(cell) is Kind.DATE}
        if not others and re.fullmatch("[a-z]+", word) and word not in familiar_language():
            kinds[Kind.TEXT] += kinds.pop(Kind.DATE)
    as_numbers = sum(is_year(cell) or SERIAL.fullmatch(cell) is not None for cell in cells)
    if kinds[Kind.DATE] > 1 and as_numbers == kinds[Kind.NUMBER]:
        kinds[Kind.DATE] += kinds.pop(Kind.NUMBER, 0)
    return kinds


def _looks_like_date(text: str) -> bool:
    if re.search(r"[;|\t\"_#=]", text) or _FRACTION_AND_LETTERS.fullmatch(text):
        return False
    if re.match(r"\d{4}-\d\d-\d\d[t ]\d\d:\d\d[^,]*$", text):
        return True
    words, numbers = set(re.findall(WORD, text)) - _CLOCK_WORDS, re.findall(r"\d+", text)
    if not numbers:
        return False
    has_year = any(len(number) in (4, 8) for number in numbers)
    has_all_parts = len(numbers) >= (2 if has_year else 3)
    languages = [familiar_language()] if words <= familiar_language().keys() else []
    # Short words beside small numbers are more often codes than months in an unfamiliar language.
    if has_year or not text.isascii() or re.fullmatch(r"(\d\d?\W{1,2})?[a-z]{3,}\W{1,2}\d\d", text):
        languages = languages_with(words)
    return any(has_all_parts or months_of(words, language) != EVERY_MONTH for language in languages)


def is_prose(text: str) -> bool:
    """Whether text reads as a sentence or a title, and not as a row of names or of data."""
    words = text.split()
    has_joining_word = not _JOINING_WORDS.isdisjoint(words[1:-1])
    return len(words) > 2 and (
        has_joining_word or re.search(r"[^\W\d]{2}[,:] |[^\W\d]{4}\.$", text) is not None
    )


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def part_of_time(name: str) -> str | None:
    """Which part of a stamp a column of this name would hold. One like 10 Year names a length."""
    return None if name[:1].isdigit() else PART_OF_TIME.get("".join(words_of(name)))


def names_a_time(name: str) -> bool:
    """Whether a heading is a word or two for a time or a part of one, such as Order date or Nth day."""
    words = words_of(name)
    return part_of_time(name) is not None or (
        len(words) <= 3
        and any(word in DATE_WORDS or (len(word) > 2 and word in PART_OF_TIME) for word in words)
    )


def names_a_date(name: str) -> bool:
    return not DATE_WORDS.isdisjoint(words_of(name))
