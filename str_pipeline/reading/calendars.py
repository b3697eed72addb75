"""The words of dates in every language, from Babel's locale data, and years that are counted in eras."""

import pickle
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

from babel import localedata
from babel.core import get_global

from str_core import InputError
from str_pipeline.reading.notes import listed, quoted

# The months that each word can belong to. A name of several words is the month that they have in common.
# Weekdays and small words fit every month.
Language = dict[str, frozenset[int]]
EVERY_MONTH = frozenset(range(1, 13))
# Python does not count the vowel signs of South Asian scripts as letters.
WORD = r"(?:[^\W\d]|(?!\d)[\u0900-\u17ff])+"
# Words that stand beside the number of a quarter, week, month or half-year.
PERIOD_LETTERS = dict.fromkeys(["q", "qtr", "quarter", "quartal", "trimestre", "k", "kv", "kvartal"], "q")
PERIOD_LETTERS |= dict.fromkeys(["w", "wk", "week", "kw", "u", "v"], "w") | {"m": "m", "h": "h", "s": "h"}

# A column may mix these, and they are tried first because loading the others takes a moment.
_FAMILIAR = ("en", "de", "de_AT", "fr", "es", "it", "pt", "nl", "sv")
_SMALL_WORDS = ("st", "nd", "rd", "th", "er", "of", "at", "t", "tues", "thur", "thurs", "年", "月", "日")
# The year before the first of each era of Japan and Taiwan.
_ERAS = {"t": 1911, "s": 1925, "h": 1988, "r": 2018, "大正": 1911, "昭和": 1925, "平成": 1988, "令和": 2018}
_ERAS |= {"民國": 1911}
_ERA_YEAR = re.compile(rf"^({'|'.join(_ERAS)}) ?(\d{{1,3}}|元)(?=年|([./]) ?\d\d?\3 ?\d\d?\b)")
_BUDDHIST_ERA = 543
# The Turkish i without a dot, the punctuation of other scripts, and invisible marks of direction and joining.
_LOOKALIKES = str.maketrans("\u0131\u2019\u060c\u05f3\u0970", "i',..", "\u200c\u200e\u200f")


def plain(text: str) -> str:
    """A date in lower case, without accents, and with a year of an era as the common year."""
    text = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    text = _ERA_YEAR.sub(lambda era: str(_ERAS[era[1]] + int(era[2].replace("元", "1"))), text)
    if re.search("[\u0e00-\u0e7f]", text):  # Thai
        text = re.sub(r"\b2[4-6]\d\d\b", lambda year: str(int(year[0]) - _BUDDHIST_ERA), text)
    return text.translate(_LOOKALIKES)


def _words(text: str) -> list[str]:
    return re.findall(WORD, plain(text))


def _language(locales: Iterable[str]) -> Language:
    months, short, small = defaultdict(set), defaultdict(set), set[str]()
    for locale in locales:
        # Babel's API keeps all of each locale in a cache for good, which takes over 100 MB for them all.
        # Loading one without its parents would also leave it incomplete for Babel's other users.
        data = pickle.loads(Path(localedata.resolve_locale_filename(locale)).read_bytes())
        for month, name in _names(data.get("months", {})):
            for word in _words(name):
                months[word].add(month)
                short[word[:3]].add(month)
                short[word[:4]].add(month)
        small.update(word for _, name in _names(data.get("days", {})) for word in _words(name))
        for pattern in [
            *data.get("date_formats", {}).values(),
            data.get("datetime_skeletons", {}).get("yMMMM"),
        ]:
            small.update(_words(re.sub(r"%\(\w+\)s", " ", getattr(pattern, "format", ""))))
    named = {word: frozenset(found) for word, found in (short | months).items()}
    return named | {word: EVERY_MONTH for word in small if word not in named or len(named[word]) > 2}


def _names(contexts: dict[str, dict[str, object]]) -> list[tuple[int, str]]:
    """The full and the abbreviated names that a locale does not inherit, with their numbers."""
    tables = [widths.get(width) for widths in contexts.values() for width in ("wide", "abbreviated")]
    return [pair for table in tables if isinstance(table, dict) for pair in table.items()]


@cache
def familiar_language() -> Language:
    return _language(_FAMILIAR) | dict.fromkeys(_SMALL_WORDS, EVERY_MONTH) | {"mrz": frozenset([3])}


@cache
def _other_languages() -> list[Language]:
    """Each language that is official somewhere, with all its scripts and regional forms."""
    spoken = (use for uses in get_global("territory_languages").values() for use in uses.items())
    official = {code.partition("_")[0] for code, use in spoken if use["official_status"]}
    locales = defaultdict(list)
    for locale in localedata.locale_identifiers():
        locales[locale.partition("_")[0]].append(locale)
    return [_language(locales[code]) for code in sorted(official)]


def languages_with(words: Iterable[str]) -> list[Language]:
    """The languages whose dates have all these words. If the familiar ones do, the others are not tried."""
    wanted = set(words)
    if wanted <= familiar_language().keys():
        return [familiar_language()]
    return [language for language in _other_languages() if wanted <= language.keys()]


def months_of(words: Iterable[str], language: Language) -> frozenset[int]:
    return EVERY_MONTH.intersection(*(language.get(word, ()) for word in words))


def is_month(cell: str) -> bool:
    words = [] if re.search(r"\d", cell) else _words(cell)
    return any(len(months_of(words, language)) == 1 for language in languages_with(words))


def language_of(dates: Sequence[str], name: str) -> Language:
    """The language in which most of a column's distinct, `plain` dates can be read."""
    phrases = Counter(tuple(re.findall(WORD, text)) for text in dates)
    if {word for words in phrases for word in words} - PERIOD_LETTERS.keys() <= familiar_language().keys():
        return familiar_language()
    common = phrases.most_common(100)
    languages = [familiar_language(), *_other_languages()]
    # A lone letter is a code, though some language or other has a month that is written so.
    common = [(words, count) for words, count in common if not re.fullmatch("[a-z]", "".join(words))]
    merits = [sum(count for words, count in common if words and months_of(words, one)) for one in languages]
    if max(merits) == merits[0] or 2 * max(merits) <= sum(count for _, count in common):
        return familiar_language()
    best = [one for one, merit in zip(languages, merits, strict=True) if merit == max(merits)]
    for words, _ in common:
        if len({months_of(words, one) for one in best}) > 1:
            raise InputError(
                f"{listed(words)} in {quoted(name)} is one month or another, depending on the language. "
                "Write the months as numbers."
            )
    return best[0]
