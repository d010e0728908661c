"""The names that providers give to the fields of a quote, and which field to use."""

import re
from collections.abc import Sequence

_ADJUSTED = (
    r"adj(?:usted)?\W?_?(?:clos(?:e|ing)|price|prc)(?:\W?_?price)?"
    r"|close\W?_?adj\w*|adjusted|tot_return_index\w*"
)
_CLOSE = r"close/last|clos(?:e|ing)(?:\W?_?price)?|schluss(?:kurs)?|收盘价?"
_LAST, _PRICE = r"px_last|last(?:\W?_?price)?", r"price|prc"
_RETURN = r"(?:log|ln|total|daily|monthly|simple)?\W?_?(?:returns?|ret)|(?:pct\W?_?)?change ?%|pct\W?_?change"
_OTHER = (
    r"(?:adj(?:usted)?\W?_?|px_)?(?:open|high|low|volume|bid|ask)(?:\W?_?price)?|vol\.?|vwap|"
    r"turnover|trades|dividends?|(?:stock\W?_?)?splits?(?:\W?_?(?:factor|ratio|coefficient))?|"
    r"capital gains|change|open\W?_?int\w*|retx|"
    r"market\W?_?cap|eröffnung|hoch|tief|volumen|开盘价?|最高价?|最低价?|成交[量额]"
)
# In order of preference.
_PRICES = [re.compile(words, re.IGNORECASE) for words in (_ADJUSTED, _CLOSE, _LAST, _PRICE)]
_RETURNS = [re.compile(_RETURN, re.IGNORECASE)]
_ANY = f"{_ADJUSTED}|{_CLOSE}|{_LAST}|{_PRICE}|{_RETURN}|{_OTHER}"
_FIELD = re.compile(_ANY, re.IGNORECASE)
_JOIN = r"(?:_{1,2}|[ .:,/|(\['\"-]{1,4})"
_AFTER = re.compile(rf"[(\['\"]*(?P<asset>.+?){_JOIN}(?P<field>{_ANY})[)\]'\"]*", re.IGNORECASE)
_BEFORE = re.compile(rf"[(\['\"]*(?P<field>{_ANY}){_JOIN}(?P<asset>.+?)[)\]'\"]*", re.IGNORECASE)


def _bare(name: str) -> str:
    """Without a provider's numbering, marks and units: `4. close`, `<CLOSE>`, `Close (USD)`."""
    return re.sub(r"^\d+[a-z]?\. |[<>*]| ?\(\w{3}\)$", "", name)


def is_field(name: str) -> bool:
    return _FIELD.fullmatch(_bare(name)) is not None


def is_price(name: str) -> bool:
    return any(pattern.fullmatch(_bare(name)) for pattern in _PRICES)


def is_return(name: str) -> bool:
    return bool(_RETURNS[0].fullmatch(_bare(name)))


def split(name: str) -> tuple[str, str]:
    """The asset and the field in a name such as `ACME_close`; either may be empty."""
    if is_field(name):
        return "", name
    found = len(name) < 200 and (_AFTER.fullmatch(name) or _BEFORE.fullmatch(name))
    return (found["asset"], found["field"]) if found else (name, "")


def choose(names: Sequence[str], kind: str | None, wanted: str | None) -> int | None:
    """The place of the field to use: the one named, or else the best for prices or for returns."""
    if wanted is not None:
        return next((j for j, name in enumerate(names) if name.lower() == wanted.lower()), None)
    for pattern in _PRICES + _RETURNS if kind in (None, "prices") else _RETURNS + _PRICES:
        for j, name in enumerate(names):
            if pattern.fullmatch(_bare(name)):
                return j
    return None
