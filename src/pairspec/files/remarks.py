"""Finds remarks, such as "# positions in kpc/h", that give some values another unit than ours.

Such a remark is never followed, since we cannot be sure which columns its words mean. It is only
a reason to refuse a column that has no unit of its own.
"""

import re
from collections.abc import Iterable

from pairspec import units

_LONGEST = 500  # characters of a remark that are searched
_ANY = r"(?<![a-z])(?:b|l|len|length|pos|position|dist|coord|xyz|ang|angle)? ?units?|\ball\b|^"
# The words with which a remark speaks of each kind of value.
_SUBJECTS = {
    units.LENGTH: rf"positions?|coord\w*|lengths?|distances?|separations?|edges|\b(x|pos)\b|{_ANY}",
    units.WAVENUMBER: rf"\bk\b|wavenumbers?|edges|{_ANY}",
    units.POWER: r"\bp(k|\(k\))?(?!\w)|power",
    units.DENSITY: r"nbar|n\(z\)|density",
    units.VELOCITY: r"velocit\w+|\bv[xyz]\b",
    units.ANGLE: rf"\bra\b|\bdec\b|\bangles\b|coord\w*|{_ANY}",
}
_OTHER_SUBJECT = re.compile(r"radi(us|i)\b|size|soften|resolution|angle\b|\bnot\b|\bdeg")
_PIECE = r"(?:(?:little)?h(?![a-z])|h(?=c?[kmg]pc)|per\b|[-\d /*.^(){}⁻¹³])"
_PARSECS = re.compile(
    rf"(?<!/s/)(?<![a-z]){_PIECE}{{0,20}}?([cp]?[kmg]?pc)(?!\w*[a-gi-z]){_PIECE}{{0,20}}"
)
_OTHER_UNITS = {
    units.ANGLE: re.compile(r"(?:\bin |[\[(]|[:=] ?)(?:rad|radians?|hours?)\b"),
    units.VELOCITY: re.compile(r"\bc?m ?/ ?s\b"),
}
_POWERS = {units.LENGTH: 1, units.WAVENUMBER: -1, units.POWER: 3, units.DENSITY: 3}


def contradicting(remarks: Iterable[str], wanted: str, column: str) -> str | None:
    """Returns a remark that gives another unit than `wanted` to the named column or to its kind."""
    if wanted not in _SUBJECTS:
        return None
    own = re.escape(column.rpartition("/")[2].lower().replace("_", " "))
    subject = re.compile(_SUBJECTS[wanted] + rf"|\b{own}\b" * bool(own))
    for remark in remarks:
        text = remark[:_LONGEST].lower().replace("_", " ").replace("comoving", "").strip("#% \t")
        before = 0
        for found in _OTHER_UNITS.get(wanted, _PARSECS).finditer(text):
            words, before = text[before : found.start()], found.end()
            is_of_number = re.match(r"\W*[:=]\s*\d", text[found.end() :])  # "length (kpc): 5"
            is_other = wanted in _OTHER_UNITS or _differs(found, wanted, words)
            if is_other and not is_of_number and _is_about(subject, words, found[0]):
                return remark
    return None


def _is_about(subject: re.Pattern[str], words: str, unit: str) -> bool:
    """Says whether the `words` before a unit give that unit to the subject."""
    words = words.rpartition(";")[2]
    if _OTHER_SUBJECT.search(words):
        return False
    unit = re.sub(r"^[\d .]+(?= \()", "", unit)  # in "snapshot 99 (kpc/h)" the number is no factor
    is_introduced = words.rstrip().endswith((" in", "[")) or unit.startswith(("in ", "(", " ("))
    for found in subject.finditer(words):
        between = words[found.end() :] + re.split("[a-z]", unit.replace("1/", "/"))[0]
        if not found[0]:  # the unit stands alone
            if not re.search(r"\w", between):
                return True
        # A number before a unit makes it one value, such as the side of the box.
        elif len(between) <= 40 and (is_introduced or not re.search(r"(?!\b1 )\b\d", between)):
            return True
    return False


def _differs(found: re.Match[str], wanted: str, words: str) -> bool:
    """Says whether a phrase with parsecs is of the `wanted` kind, but not in powers of Mpc/h."""
    before, after = found[0].split(found[1], 1)
    is_inverse = "/" in before or re.match(r"\W*[-⁻][1¹]", after)
    power = 3 if re.search(r"(?<![\d.])[3³](?![\d.])", after) else -1 if is_inverse else 1
    is_scaled = bool(re.search(r"10(\^|\*\*)", before))
    is_ours = found[1] in ("mpc", "cmpc") and "h" in before + after and not is_scaled
    return power == _POWERS[wanted] and (not is_ours or bool(re.search("physical|proper", words)))
