"""distpu's score on a case of the accuracy benchmark, beside the peers' errors."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cases import Case
from peer_errors import peer_errors

import distpu

UNREFINED = "--no-refine"


class Score(NamedTuple):
    """The errors in one zone of a case."""

    rmse: float  # distpu's
    coverage: float  # the share of distpu's errors that lie within 1.96 of its standard deviations
    peers: dict[str, float]  # each peer's RMSE

    @property
    def best_peer(self) -> str:
        return min(self.peers, key=self.peers.__getitem__)

    @property
    def ratio(self) -> float:
        """distpu's RMSE over the best peer's."""
        return self.rmse / self.peers[self.best_peer]


def _fit(case: Case, **options: object) -> distpu.Surface:
    """Fit distpu to the survey with its faults. Lines are levelled, and sources are joined."""
    values = case.values if case.faults is None else case.values + case.faults
    if case.source is not None:
        rows = np.column_stack([case.points, values])
        best, *older = (rows[case.source == number] for number in np.unique(case.source))
        sources = [distpu.Source(best, priority=1)] + [distpu.Source(part, offset="auto") for part in older]
        return distpu.fit(sources, **options)
    if case.line is not None:
        return distpu.fit(case.points, values, line=case.line, level=True, **options)
    return distpu.fit(case.points, values, **options)


def _score_zones(case: Case, of_peers: dict[str, dict[str, float]], **options: object) -> dict[str, Score]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distpu.InputWarning)  # they tell of faults that the case is known for
        guess, std = _fit(case, **options).predict(case.query, return_std=True)
    errors = np.abs(guess - case.truth)
    return {
        zone: Score(
            rmse=float(np.sqrt(np.mean(errors[mask] ** 2))),
            coverage=float(np.mean(errors[mask] <= 1.96 * std[mask])),
            peers={peer: by_zone[zone] for peer, by_zone in of_peers.items() if zone in by_zone},
        )
        for zone, mask in case.zones().items()
    }


def score(kind: str, case: Case, cache: Path | None = None, workers: int | None = None) -> dict[str, Score]:
    """Score a case. Each score is named by its zone, or else by the kind of case.

    Contours get a second score, without the network's correction. Its name ends in `UNREFINED`.
    """
    of_peers = peer_errors(case, cache)
    scores = {zone or kind: found for zone, found in _score_zones(case, of_peers, workers=workers).items()}
    if kind.endswith("contours"):
        scores[f"{kind}, {UNREFINED}"] = _score_zones(case, of_peers, workers=workers, refine=False)[""]
    return scores
