"""The words that statistics programs and papers put around a table of loadings."""

import re
from collections.abc import Sequence


def _pattern(*alternatives: str) -> re.Pattern[str]:
    return re.compile("|".join(alternatives), re.IGNORECASE)


FACTOR = r"(?:fa[ck]tor|facteur|[ck]omponente?|comp\.?|dim(?:ension|\.)?|pc)"
NAMES_HEADING = _pattern(
    r"(variable|var|item|test|indicator|feature|question|measure|row)s?"
    r"([ ._]?(name|id|no\.?|number|label))?",
    r"names?|labels?|id|index|no\.?|nr\.?|#|merkmal|unnamed: 0|_name_",
)
EXTRA_COLUMN = _pattern(
    r"h\^?[2²]|u\^?[2²]|com|communalit(y|ies)|kommunalit\w+|uniqueness(es)?|complexity",
    r"unique variances?|specific variances?|unexplained",
)
R_SUMMARY = "SS loadings"
SUMMARY_ROW = _pattern(
    r"ss loadings|sums? of squared? loadings|eigen ?values?|eigenwerte?",
    r"(proportion|cumulative|cum\.?) (var|variance|explained|proportion|%)",
    r"(%|percent(age)?|proportion) (of )?(total |common )?variance( explained)?",
    r"(variance explained|explained variance)( \(?%\)?)?|cronbach.?s (alpha|\u03b1)",
)
PERHAPS_SUMMARY_ROW = _pattern(r"(grand )?totals?:?|sum|summe|gesamt|mean|average|variance")
NOTE = _pattern(
    r"(notes?|source|anmerkung(en)?|quelle|call)\s*[.:]",
    r"(table|tabelle|page) \w?\d",
    r"(extraction|rotation) method|(extraktions|rotations)methode|rotation converged",
    r"[a-d]\.? \d+ \w+ ext|\*+ ?p\b|# |\[\d+ rows x",
)
LOADINGS_TITLE = _pattern(
    r"loading|ladung|(factor|component|pattern|structure) matrix|^rotation \(n x k\)"
)
OTHER_TITLE = _pattern(
    r"(with )?(inter-?)?(factor|component)? ?(correlation|transformation|score|rotation matrix)",
    r"uniquenesses|communalities|phi\b|rotating matrix|total variance explained",
    r"kmo and|goodness.of.fit|descriptive statistics|standard deviations|\$rotmat",
)
OBLIQUE = _pattern(
    # psych and Stata put "loadings (pattern matrix)" above orthogonal solutions too.
    r"(?<!loadings \()pattern matrix|structure matrix|mustermatrix|strukturmatrix",
    r"pattern coefficients|oblique|oblimin|promax|quartimin",
    r"(factor|component) correlation|^phi:",
)
_NUMBERED = re.compile(r"(\D{1,20}?)\d+\]?")


def stem(name: str) -> str | None:
    """What a name such as MR2 or [,2] shares with its fellows."""
    match = _NUMBERED.fullmatch(name)
    return match and match[1]


def name_factors(names: Sequence[str]) -> bool:
    """Whether two of the names are alike but for their numbers."""
    stems = list(filter(None, map(stem, names)))
    return len(set(stems)) < len(stems)
