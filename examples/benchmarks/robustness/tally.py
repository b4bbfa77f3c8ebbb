"""Say how often each outcome occurred."""

from collections import Counter
from collections.abc import Iterable


def tally(outcomes: Iterable[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in Counter(outcomes).most_common())


def verdict(is_claimed: bool, is_right: bool) -> str:
    if not is_claimed:
        return "failed"
    return "right" if is_right else "wrong"
