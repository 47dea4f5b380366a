"""Convert what people type about an animal to the forms that DANDI accepts.

Each converter returns None if the text is not clear.
"""

import re
from datetime import date

MOUSE = "Mus musculus"
_TAXON = "http://purl.obolibrary.org/obo/NCBITaxon_"
_SPECIES = {
    "Taeniopygia guttata": ("zebra finch", "zebrafinch"),
    "Lonchura striata": ("bengalese finch", "society finch"),
    "Serinus canaria": ("canary",),
    "Sturnus vulgaris": ("european starling", "common starling", "starling"),
    "Melopsittacus undulatus": ("budgerigar",),
    "Gallus gallus": ("chicken",),
    "Columba livia": ("rock dove", "domestic pigeon"),
    MOUSE: ("mouse", "house mouse", f"{_TAXON.lower()}10090"),
    "Rattus norvegicus": ("rat", "norway rat"),
    "Meriones unguiculatus": ("mongolian gerbil",),
    "Cavia porcellus": ("guinea pig",),
    "Callithrix jacchus": ("common marmoset", "marmoset"),
    "Macaca mulatta": ("rhesus macaque", "rhesus monkey"),
    "Danio rerio": ("zebrafish",),
    "Homo sapiens": ("human",),
}
# `dandi upload` knows only these by name. Any other must be its address in NCBI's taxonomy.
_KNOWN_TO_DANDI = {
    *(MOUSE, "Homo sapiens", "Rattus norvegicus", "Rattus rattus", "Meriones unguiculatus"),
    *("Macaca mulatta", "Macaca nemestrina", "Macaca radiata", "Callithrix jacchus"),
    *("Danio rerio", "Drosophila melanogaster", "Caenorhabditis elegans", "Polistes fuscatus"),
}
_TAXA = {
    "Taeniopygia guttata": 59729,
    "Lonchura striata": 40157,
    "Serinus canaria": 9135,
    "Sturnus vulgaris": 9172,
    "Melopsittacus undulatus": 13146,
    "Gallus gallus": 9031,
    "Columba livia": 8932,
    "Cavia porcellus": 10141,
}
_BY_NAME = {name: latin for latin, names in _SPECIES.items() for name in (latin.lower(), *names)}
# "Song sparrow" has the form of a Latin name.
_ENGLISH = re.compile(
    r"(finch|sparrow|bird|wren|warbler|thrush|owl|parrot|crow|dove|pigeon|quail|chickadee|starling"
    r"|canary|mouse|mice|vole|gerbil|hamster|monkey|macaque|marmoset|frog|toad|fish|fly|cricket"
    r"|whale|dolphin|\b(rat|bat|tit|jay|cat|seal))s?\b"
)
_SEXES = {"male": "M", "female": "F", "unknown": "U", "other": "O"}
_NUMBER = r"\d+(?:\.\d+)?"
_DURATION = re.compile(
    rf"P(?=.)({_NUMBER}Y)?({_NUMBER}M)?({_NUMBER}W)?({_NUMBER}D)?"
    rf"(T(?=.)({_NUMBER}H)?({_NUMBER}M)?({_NUMBER}S)?)?"
)
_AGE_UNITS = {
    "D": r"d|days?|dph|phd|days? post[- ]?hatch",
    "W": r"w|wks?|weeks?",
    "M": r"mos?|months?",
    "Y": r"y|yrs?|years?",
}


def identifier(text: str) -> str | None:
    return None if "/" in text else text


def species(text: str) -> str | None:
    if known := _BY_NAME.get(re.sub(r"[\s_]+", " ", text.lower())) or _BY_NAME.get(text.lower()):
        return known
    if re.fullmatch(re.escape(_TAXON) + r"\d+", text):
        return text
    # DANDI takes no subspecies.
    latin = re.fullmatch(r"([A-Z][a-z]+ [a-z]+)( [a-z]+)?", " ".join(text.split()))
    return latin[1] if latin and not _ENGLISH.search(text) else None


def for_dandi(name: str) -> str:
    """Return a species' NCBI taxonomy address if DANDI needs it and it is known, else `name`."""
    return f"{_TAXON}{_TAXA[name]}" if name in _TAXA else name


def species_notices(name: str) -> list[str]:
    if name in _KNOWN_TO_DANDI or for_dandi(name).startswith(_TAXON):
        return []
    return [
        f'`dandi upload` does not know the species "{name}" by name. Look up its number in '
        f"NCBI's taxonomy, and export again with --meta species={_TAXON}NUMBER"
    ]


def sex(text: str) -> str | None:
    return text.upper() if text.upper() in _SEXES.values() else _SEXES.get(text.lower())


def age(text: str) -> str | None:
    """Return an age as an ISO 8601 duration, or as a range whose upper end may be open."""
    text = text.lower().removesuffix("old").strip()
    if re.fullmatch(r"p\d+", text):  # a postnatal day
        return f"{text.upper()}D"
    low, _, high = text.upper().partition("/")
    if _DURATION.fullmatch(low) and (not high or _DURATION.fullmatch(high)):
        return text.upper()
    for unit, names in _AGE_UNITS.items():
        if found := re.fullmatch(rf"(>=?)? *({_NUMBER}) *(?:{names})", text):
            return f"P{found[2]}{unit}{'/' if found[1] else ''}"
        if found := re.fullmatch(rf"({_NUMBER}) *(?:-|to) *({_NUMBER}) *(?:{names})", text):
            rising = float(found[1]) < float(found[2])
            return f"P{found[1]}{unit}/P{found[2]}{unit}" if rising else None
    return None


def day(text: str) -> str | None:
    try:
        return date.fromisoformat(text.replace("/", "-")).isoformat()
    except ValueError:
        return None


def weight(text: str) -> str | None:
    found = re.fullmatch(rf"({_NUMBER}) *(kg|mg|g)(?:rams?)?", text.lower())
    return f"{found[1]} {found[2]}" if found else None
