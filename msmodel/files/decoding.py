"""From a path to bytes, and from bytes to text in whatever encoding the file was saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from msmodel.errors import InputError, suggest, warn

MEGABYTE = 1_000_000
MAX_STUDY_BYTES = 10 * MEGABYTE

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of them."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file inside it.")
        if not path.is_file():
            kin = [each.name for each in path.parent.glob("*") if each.is_file()]
            hint = suggest(path.name, kin) if kin else "Check the name of its folder."
            raise InputError(f"{path}: there is no such file. {hint}")
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Close any program that is using it.") from None


def require_size(path: Path, size: int, limit: int, kind: str) -> None:
    if size > limit:
        raise InputError(
            f"{path.name} holds {size / MEGABYTE:,.1f} MB. The limit for {kind} is {limit // MEGABYTE:,} MB."
        )


def read_text(path: str | Path) -> str:
    """The text of a small file at `path`, such as a study, whatever its encoding, byte-order mark and line endings.

    >>> from msmodel import bundled
    >>> "[transitions]" in read_text(bundled.studies()["critical_illness"])
    True
    """
    path = Path(path)
    data = read_bytes(path, MAX_STUDY_BYTES + 1)
    require_size(path, path.stat().st_size, MAX_STUDY_BYTES, "a study file")
    # Text pasted from a web page brings no-break spaces, which look like spaces but which TOML refuses.
    return decode(data, path.name, fix="save the file as UTF-8").replace("\u00a0", " ")


def decode(data: bytes, name: str, encoding: str | None = None, *, fix: str) -> str:
    """Text with plain line endings and composed accents. `fix` says how the user can settle a doubtful encoding."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    chosen = marked or encoding or _wide_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f'{name}: "{encoding}" is not an encoding. Common ones are "utf-8" and "cp1252".') from None
    except UnicodeError:
        if chosen:
            raise InputError(f"{name} is not valid {chosen} text. To settle its encoding, {fix}.") from None
        text = _decode_code_page(data, name, fix)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # old tools pad a file, or end it with Ctrl-Z
    if "\x00" in text:
        raise _not_text(name)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 without a mark shows in its zero bytes, which fall on alternate places."""
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_code_page(data: bytes, name: str, fix: str) -> str:
    """Nothing in a file marks its code page. Digits read alike in all of them, so only letters need a caution."""
    if b"\x00" in data.rstrip(b"\x00"):
        raise _not_text(name)
    lenient = data.decode("utf-8", errors="replace")
    strays = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", errors="ignore")) >= 2 * strays:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(f"{name}, line {line}: a character is not UTF-8, though others are. Retype it, or {fix}.")
    encoding = "cp1252"
    # Western text has its accents one or two at a time; on that, statistical detection does worse than this default.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data[:MEGABYTE]):
        from charset_normalizer import from_bytes

        if best := from_bytes(data[:MEGABYTE]).best():
            encoding = best.encoding
    try:
        text = data.decode(encoding)
    except UnicodeError:
        raise InputError(f"{name} is not UTF-8, and its encoding cannot be told. To settle it, {fix}.") from None
    if letter := re.search(r"[^\W\x00-\x7f]", text):
        start = max(0, letter.start() - 20)
        word = next(each for each in re.findall(r"\w+", text[start : letter.end() + 20]) if not each.isascii())
        warn(f'{name} is not UTF-8 and was read as {encoding}, which gives "{word}". If that is misspelt, {fix}.')
    return text


def _not_text(name: str) -> InputError:
    return InputError(f"{name} is not a text file, or is damaged. Save it again as UTF-8 text.")
