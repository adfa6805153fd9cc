"""A pulsar has several names: B and J, with and without PSR."""

J_NAMES = {
    "B0531+21": "J0534+2200",
    "B0833-45": "J0835-4510",
    "B1257+12": "J1300+1240",
    "B1534+12": "J1537+1155",
    "B1620-26": "J1623-2631",
    "B1820-30A": "J1823-3021A",
    "B1821-24": "J1824-2452A",
    "B1821-24A": "J1824-2452A",
    "J1824-2452": "J1824-2452A",
    "B1855+09": "J1857+0943",
    "B1913+16": "J1915+1606",
    "B1937+21": "J1939+2134",
    "B1953+29": "J1955+2908",
    "B1957+20": "J1959+2048",
}


def canonical(name: str) -> str:
    """One spelling for all of a pulsar's names."""
    name = name.strip().upper().replace("\N{MINUS SIGN}", "-").removeprefix("PSR").strip(" _")
    if name[:4].isdecimal() and name[4:5] in ("+", "-"):
        name = ("J" if name[5:9].isdecimal() and len(name) >= 9 else "B") + name
    return J_NAMES.get(name, name)
