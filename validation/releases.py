"""Published par and tim files through PINT and through tempo2: releases.py [RELEASE ...]

Both take DE440 and the tim files' own errors. A pulsar passes if the two give the same TOAs and
fitted columns, χ² within 3%, and Fp at four frequencies within 1 + 10%.
"""

import sys

from tests.support import reference, timing

from . import Table


def main() -> None:
    with Table("Release", "Pulsar", "TOAs", "Columns", "χ² ratio", "Fp miss") as table:
        for name in sys.argv[1:] or ("mdc1", "inpta_dr2", "mdc2", "ppta_dr3"):
            pars = sorted((reference.RELEASES / name).rglob("*.par"))
            for one in timing.compare(pars):
                cells = (" and ".join(map(str, dict.fromkeys(x))) for x in (one.toas, one.columns))
                figures = f"{one.chi_squared_ratio:.3f}", f"{one.fp_miss:.2f}"
                table.row(name, one.name, *cells, *figures, passed=one.agrees)


if __name__ == "__main__":
    main()
