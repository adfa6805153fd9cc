"""Units, with G = c = 1, and the names of a source's parameters."""

LIGHT_SPEED = 299792458.0  # m/s
DAY = 86400.0  # s
YEAR = 365.25 * DAY
SOLAR_MASS = 1.3271244e20 / LIGHT_SPEED**3  # s
KILOPARSEC = 3.0856775814913674e19 / LIGHT_SPEED  # s
MEGAPARSEC = 1000 * KILOPARSEC
REFERENCE_RADIO_FREQUENCY = 1400.0  # MHz

PARAMETERS = (
    "log10_fgw",
    "log10_h",
    "log10_mc",
    "cos_gwtheta",
    "gwphi",
    "cos_inc",
    "psi",
    "phase0",
)
FGW, STRAIN, MASS, COS_THETA, PHI, COS_INC, PSI, PHASE = range(8)
