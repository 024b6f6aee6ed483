"""From a text file's bytes to UTF-8."""

import codecs
import io
import re
from itertools import islice

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# In cp1252 these bytes are undefined, or signs such as ƒ, ‡, ¦ and ¸ that tables hardly hold.
_UNWESTERN = re.compile(
    rb"[\x81-\x83\x87\x88\x8b\x8d\x8f\x90\x98\x9b\x9d\xa4\xa6\xa8\xac\xaf\xb6\xb8]"
)


def to_utf8(content: bytes, encoding: str | None, name: str, notes: list[str]) -> bytes:
    """Return the text as UTF-8, without byte-order marks or DOS's end mark."""
    if encoding or not (content.isascii() and b"\0" not in content):
        encoding = encoding or _detect(content, name, notes)
        try:
            content = content.decode(encoding).replace("\ufeff", "").encode()
        except (LookupError, UnicodeError) as error:
            raise ValueError(
                f"Cannot read {name} as {encoding}: {error}. Set --encoding."
            ) from error
    return content.replace(b"\x1a", b"")


def _detect(content: bytes, name: str, notes: list[str]) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    wide = content[:4096].count(0) > len(content[:4096]) // 5
    fault = 0 if wide else content.find(0)
    if fault < 0:
        try:
            content.decode("utf-8")
            return "utf-8"
        except UnicodeDecodeError as error:
            fault = error.start
    if wide:
        guess = _guess(content[: 2**16], ["utf_16_le", "utf_16_be"])
    elif content[fault]:
        # Rows of digits tell nothing of the encoding, so only the other lines are looked at.
        sample = b"".join(islice((line for line in io.BytesIO(content) if not line.isascii()), 200))
        guess = "cp1252" if _is_western(sample) else _guess(sample, None)
    else:
        guess = None
    if guess is None:
        line = content.count(b"\n", 0, fault) + 1
        raise ValueError(
            f"{name} is in no format that is known, and line {line} has a byte that is not text, "
            f"{content[fault]:#04x}. Remove it, or set --encoding."
        )
    notes.append(f"The text is not UTF-8, and was read as {guess}; --encoding sets another.")
    return guess


def _is_western(sample: bytes) -> bool:
    """Western text has a few accents and signs among plain letters. Other scripts have runs."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    return 2 * sum(n for n in runs if n > 2) < sum(runs) and 10 * len(
        _UNWESTERN.findall(sample)
    ) <= sum(runs)


def _guess(sample: bytes, among: list[str] | None) -> str | None:
    from charset_normalizer import from_bytes

    guesses = list(from_bytes(sample, cp_isolation=among))
    return guesses[0].encoding if guesses else None
