"""Numbers as they appear in messages."""

from decimal import Decimal


def figure(value: float, digits: int = 6) -> str:
    """To so many significant digits, with an exponent only where the zeros would be too many to count."""
    text = f"{value + 0.0:.{digits}g}"
    return f"{Decimal(text):f}" if 1e-8 <= abs(value) < 1e12 else text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "es" if noun.endswith("ch") else "s")
