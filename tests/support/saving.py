"""The ways in which editors and spreadsheets save text, and in which disks damage files."""

import re

import numpy as np

ANY_FORMAT = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "comments": lambda text: ("# été\n" + text.replace("\n", "  # checked\n", 2)).encode("cp1252"),
    "empty rows": lambda text: text.replace("\n", "\n\n \n").encode(),
    "Fortran exponents": lambda text: re.sub(r"(\d)e([+-]\d)", r"\1D\2", text).encode(),
    "Unicode minus": lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
}
TABLES = ANY_FORMAT | {
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "semicolons": lambda text: (text.replace(" ", ";").replace(".", ",") + ";;\n").encode(),
    "decimal commas": lambda text: text.replace(" ", "\t").replace(".", ",").encode(),
    "title": lambda text: f"Values for the second release\n{text}".encode(),
}


def damaged(content, count):
    """Copies that are cut short, or have a few bytes changed, near either end or anywhere."""
    rng = np.random.default_rng(0)
    for i in range(count):
        if i % 3 == 0:
            yield content[: rng.integers(len(content))]
            continue
        changed = np.frombuffer(content, "u1").copy()
        reach = len(content) if i % 3 == 1 else min(len(content), 3000)
        changed[rng.integers(-reach, reach, 2)] = rng.integers(256, size=2)
        yield changed.tobytes()
