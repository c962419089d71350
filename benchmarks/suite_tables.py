"""The results of the accuracy suite as Markdown, for docs/accuracy.md."""

from statistics import geometric_mean

from dem_cases import BEYOND, EDGE, WITHIN
from peer_errors import GMT_DEFAULT
from scores import UNREFINED, Score
from suite import Result

SUMMARY_HEADER = ["cases", "ratios", "mean", "worst", "below 1", "mean against GMT's default", "coverage"]


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def _group_table(results: list[Result]) -> str:
    """Give one group's ratios, with a row for each place. A case that was not run is left empty."""
    ratios = {(result.place, result.column): f"{result.score.ratio:.2f}" for result in results}
    places = list(dict.fromkeys(result.place for result in results))
    columns = list(dict.fromkeys(result.column for result in results))
    if WITHIN in columns:
        columns = [WITHIN, EDGE, BEYOND]
    rows = [[place, *(ratios.get((place, column), "") for column in columns)] for place in places]
    return _table(["place", *columns], rows).replace(UNREFINED, f"`{UNREFINED}`")


def _summary_row(name: str, scores: list[Score]) -> list[str]:
    ratios = [score.ratio for score in scores]
    coverages = [score.coverage for score in scores]
    against_gmt = ""
    if all(GMT_DEFAULT in score.peers for score in scores):
        against_gmt = f"{geometric_mean(score.rmse / score.peers[GMT_DEFAULT] for score in scores):.3f}"
    return [
        name,
        str(len(ratios)),
        f"{geometric_mean(ratios):.3f}",
        f"{max(ratios):.2f}",
        str(sum(ratio < 1 for ratio in ratios)),
        against_gmt,
        f"{min(coverages):.0%} to {max(coverages):.0%}",
    ]


def _summary_table(results: list[Result]) -> str:
    """Give the means and coverages of each group, and of all. The runs with `UNREFINED` count apart."""
    by_default = [result for result in results if UNREFINED not in result.column]
    sets: dict[str, list[Score]] = {}
    for result in by_default:
        sets.setdefault(result.group, []).append(result.score)
    sets["All but contours"] = [result.score for result in by_default if "contours" not in result.column]
    sets["All"] = [result.score for result in by_default]
    sets[f"Contours with `{UNREFINED}`"] = [result.score for result in results if UNREFINED in result.column]
    return _table(SUMMARY_HEADER, [_summary_row(name, scores) for name, scores in sets.items() if scores])


def markdown(results: list[Result]) -> str:
    """Give the summary, and then a table for each group."""
    parts = ["### Summary", _summary_table(results)]
    for group in dict.fromkeys(result.group for result in results):
        parts += [f"### {group}", _group_table([result for result in results if result.group == group])]
    return "\n\n".join(parts)
