"""Every dropout value of the reference data sets, against a search without that pulsar."""

import cwcore
from tests.support import reference

from . import Table


def main() -> None:
    with Table("Data", "Pulsars", "Worst miss", "At", "Alone supports") as table:
        for name in reference.LOG_BAYES:
            array = reference.array(name)
            result, misses = cwcore.search(array), {}
            for seed, pulsar in enumerate(array.names, 1):
                other = cwcore.search(array.without(pulsar), seed=seed, error=0.03, dropout=False)
                misses[pulsar] = abs(result.log_bayes - other.log_bayes - result.dropout[pulsar])
            worst = max(misses, key=misses.__getitem__)
            cells = len(array), f"{misses[worst]:.2f}", worst, ", ".join(result.sole_support)
            table.row(name, *cells, passed=misses[worst] < 0.2)


if __name__ == "__main__":
    main()
