"""The words in which files name time, units and settings."""

import re

_TIME_UNITS = {
    1e-15: "fs",
    1e-12: "ps picosecond",
    1e-9: "ns nsec nanos nanosecond нс",
    1e-6: "us μs usec μsec micros microsecond мкс",
    1e-3: "ms msec millis millisecond мс",
    1.0: "s sec second seconde sekunde sekunden segundo с сек 秒",
    60.0: "min minute",
    3600.0: "h hr hour",
}
_SECONDS = {word: seconds for seconds, words in _TIME_UNITS.items() for word in words.split()}
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "m": 1e6, "G": 1e9, "g": 1e9}
_FREQUENCY = re.compile(r"([kmg]?)(hz|sps|(?:s|sa|samples?|scans?)(?:/| per )s(?:ec(?:ond)?)?|1/s)", re.I)
_SIGNAL_UNIT = re.compile(
    r"[pnuµμmkM]?(?:V|A|W|Pa|N|m|g|rad|Hz|Ohm|Ω)|[um]?v|dB\w{0,2}|%|°[CF]?|m/s\S{0,2}"
    r"|(?i:(?:milli)?(?:volt|amp|ampere|watt)s?|deg|counts?|lsb|a\.? ?u\.?|arb\.?(?: ?u(?:nits|\.)?)?)"
)
_SYMBOLS = {"volt": "V", "amp": "A", "ampere": "A", "watt": "W"}
_BRACKETED = re.compile(r"(.*?)[ _]?[(\[{]([^()\[\]{}]{0,24})[)\]}]")
_SUFFIXED = re.compile(r"(?:(.*?)(?: ?/ ?|[ _]in[ _]|, ?|[ _])|in )([^\s_/]+)")

TIME_WORDS = "time|zeit|temps|tiempo|tempo|tijd|czas|время|時間|时间|時刻|시간"
TIME_NAME = re.compile(
    rf"(?:(?:rel|relative|abs|absolute|elapsed|sample|date|unix|epoch|system|run) ?)?(?:{TIME_WORDS})"
    r"(?: ?(?:s|stamps?|axis|base|vec|vector|values?|since .*|(?:ch ?)?\d+))?|x ?(?:value|axis)|elapsed"
)
INDEX_NAME = re.compile(
    r"index|idx|sequence|seq|(?:sample|point|scan|row|reading) ?(?:no|nr|number|index|#)|unnamed: 0"
)
# These stand for an axis only if the values rise: T may be a temperature, X a lock-in's output.
SHORT_TIME_NAME = re.compile(r"t ?\d*|ts|tt|tout|t ?vec")
SHORT_INDEX_NAME = re.compile(r"[nik#]|no|nr|id|samples?|points?|scan|row|count(?:er)?")
SIGNAL_NAME = re.compile(r"(?:ch|chan|channel|ai|ain|in|c)\W?[a-d\d]\d*\b.*|.*(?:volt|signal|ramp|sweep).*")

RATE_KEY = (
    r"(?:sampl(?:e|ing)|acq(?:uisition)?|scan|data) ?(?:rate|freq(?:uency)?|clock)|samples per second"
    r"|abtast(?:rate|frequenz)|f ?s|f ?samp(?:le)?|srate|^rate|^sr"
)
INTERVAL_KEY = (
    r"sampl(?:e|ing) ?(?:interval|period|time)|(?:time|t|x|wf) ?(?:interval|step|inc(?:r|rement)?)"
    r"|delta ?[xt]|dt|hresolution|^increment|^interval|^ts"
)
MODULATION_KEY = r"mod(?:ulations?)?\.? ?fre(?:q|quency|quenz)|f ?mod|f ?m"
LENGTH_KEY = (
    r"(?:record|memory) ?length|(?:segment|block) ?size|(?:number|no\.?) of (?:samples|points)"
    r"|^samples|^(?:data )?points|^size"
)
NAME_KEY = r"(?:waveform ?)?source|(?:trace|channel|signal) ?names?|channel"
UNIT_KEY = r"(?:vertical|v|y) ?units?(?: label)?|units?"
TIME_UNIT_KEY = r"(?:horizontal|h|x|time) ?units?(?: label)?"


def plain(name: str) -> str:
    """A name in the form in which the patterns above match it."""
    return " ".join(name[:200].replace("_", " ").replace("-", " ").casefold().split()).strip(" .:")


def seconds_in(unit: str | None) -> float | None:
    """The length of a unit of time in seconds, or None if `unit` is no such unit."""
    word = (unit or "").strip(" .").casefold()
    return _SECONDS.get(word) or (_SECONDS.get(word.removesuffix("s")) if len(word) > 2 else None)


def hertz_in(unit: str) -> float | None:
    """A unit of frequency or sample rate in Hz, or None if `unit` is no such unit."""
    if match := _FREQUENCY.fullmatch(unit):
        return 1e-3 if unit == "mHz" else _PREFIXES.get(match[1])
    return _PREFIXES.get(unit) if unit in ("k", "K", "M", "G") else None


def is_signal_unit(text: str | None) -> bool:
    return bool(text and _SIGNAL_UNIT.fullmatch(text))


def unit_symbol(text: str) -> str | None:
    """A unit without its brackets, and with "V" for "Volts"."""
    text = text[1:-1].strip() if text[:1] in "([{" and text[-1:] in ")]}" else text
    return _SYMBOLS.get(text.lower().removesuffix("s"), text[:40]) if text.strip("-") else None


def split_unit(heading: str) -> tuple[str, str | None]:
    """The name and unit in "Time (ms)", "C1 in V" or "t/s". A name such as "signal_V" stays whole."""
    heading = heading[:200]
    if match := _BRACKETED.fullmatch(heading):
        name, unit = match[1].strip(), match[2].strip()
        if is_signal_unit(unit) or not (" " in unit or unit.isdigit()):
            return name, unit_symbol(unit)
    elif (match := _SUFFIXED.fullmatch(heading)) and (seconds_in(match[2]) or is_signal_unit(match[2])):
        name = match[1] or ""
        if " in " in f" {heading}" or TIME_NAME.fullmatch(plain(name)) or plain(name) == "t":
            return name, unit_symbol(match[2])
        if len(match[2]) > 1 or match[2] == "V":  # "Channel A" is not in amperes.
            return heading, unit_symbol(match[2])
    return heading, None
