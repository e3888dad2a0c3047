"""What a column's name says of its cells. The patterns match whole words, as `_split_name` spells them."""

import re

from torch_mcde.tables.cells import fold

_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")

_ID = re.compile(
    r"(.* )?(id|uuid|zip|zipcode|postcode)|id .*"
    r"|index( level \d+)?|idx|#|unnamed:? [01]"  # an index that a program wrote
)
_PHONE = re.compile(r"(.* )?phone")
_KEY = re.compile(r"row|key")  # but a theatre has rows too, and a song a key
_SERIAL = re.compile(
    r".* (no|nr|number|key|code)|.*id|no|nr|serial"
    r"|(.* )?(row|record|line|sample|item|frame|image|original|orig|old) index"  # but not "heat index"
)
_NO_SERIAL = re.compile(
    r".*(paid|acid|lipid|valid|fluid|liquid|solid|humid)"  # the words that only end in id
    r"|(.* |max|min)?(aid|bid|grid|hybrid|mid|lid|kid|rapid|rigid|covid|void|laid|skid|squid|turbid|pyramid)"
    r"|(.* )?(android|centroid|colloid|opioid|sigmoid|steroid|thyroid)"
    r"|(.* )?(atomic|copy|mach|mass|octane|reynolds|total|wave) number"
)
_DATE = re.compile(r"(.* )?(?<!to )(date|datetime|timestamp|datum)|date .*")  # but not "sales to date"
_DURATION = re.compile(r"\b(duration|elapsed|lap|laptime|pace|split|runtime|length|wait|delay|taken|spent)\b")
_PHYSICAL = re.compile(
    r"\b(age|temp|temperature|kelvin|cct|heat|current|amps?|amperage|fuse|load|voltage|power|pressure|speed"
    r"|weight|mass|height|length|width|depth|distance|altitude|conc|concentration|molarity|dose|bytes)\b"
)
_AMOUNT = re.compile(r"\b(amount|price|cost|salary|income|quantity|qty|score)\b")


def suggests_ids(name: str) -> bool:
    """Tell whether a name is one such as id, OrderID, zip or index."""
    return _ID.fullmatch(_split_name(name)) is not None


def suggests_phones(name: str) -> bool:
    """Tell whether a name ends in phone. The cells may be its number, or its price."""
    return _PHONE.fullmatch(_split_name(name)) is not None


def suggests_keys(name: str) -> bool:
    """Tell whether a name is row or key, which are ids if they never repeat."""
    return _KEY.fullmatch(_split_name(name)) is not None


def suggests_serial_numbers(name: str) -> bool:
    """Tell whether a name is one such as "invoice no" or ORDERID, which are ids if many never repeat."""
    words = _split_name(name)
    return _SERIAL.fullmatch(words) is not None and not _NO_SERIAL.fullmatch(words)


def suggests_dates(name: str) -> bool:
    """Tell whether a name is one such as date or timestamp."""
    return _DATE.fullmatch(_split_name(name)) is not None


def suggests_durations(name: str) -> bool:
    """Tell whether a name is one such as lap or duration, under which 1:05 is no time of day."""
    return _DURATION.search(_split_name(name)) is not None


def suggests_units(name: str) -> bool:
    """Tell whether a name is that of a physical quantity, under which the letter of 5A or 300K is a unit."""
    return _PHYSICAL.search(_split_name(name)) is not None


def suggests_measurements(name: str) -> bool:
    """Tell whether a name is one such as age or price, whose numbers count up only because they are sorted."""
    return suggests_units(name) or _AMOUNT.search(_split_name(name)) is not None


def _split_name(name: str) -> str:
    """Return "order id" for OrderID and for order_id."""
    return fold(_CAMEL_CASE_JOINT.sub(" ", name).replace("_", " "))
