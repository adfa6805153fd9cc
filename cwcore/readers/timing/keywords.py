"""What is known of each keyword of a par file: whose it is, and whether the packages agree on it.

In these lists, # stands for a number and * for any text.
"""

import re


def pattern(names: str) -> re.Pattern[str]:
    return re.compile("|".join(names.replace("#", r"\d+").replace("*", r"\w*").split()))


# Each of these stands in a file on which PINT and the tempo2 program agree, if need be after
# `for_pint` has translated it. tests/readers/test_differential.py holds this list to that.
ALIKE_NAMES = """
    PSR PSRJ RAJ DECJ ELONG ELAT PMRA PMDEC PMELONG PMELAT PX POSEPOCH F# PEPOCH
    DM DM# DMEPOCH DM_SERIES DMX_# DMXR1_# DMXR2_# NE_SW SWM CM CM# TNCHROMIDX
    FD# FDJUMP# FDJUMPDM FDJUMP_SCALE JUMP START FINISH TRACK TZRMJD TZRFRQ TZRSITE
    CLK EPHEM EPHVER UNITS TIMEEPH T2CMETHOD DILATEFREQ PLANET_SHAPIRO CORRECT_TROPOSPHERE
    GLEP_# GLPH_# GLF0_# GLF1_# GLF2_# GLF0D_# GLTD_# EXPEP_# EXPPH_# EXPTAU_# EXPINDEX_#
    WAVEEPOCH WAVE_OM WAVE# SIFUNC IFUNC#
    BINARY A1 PB T0 OM ECC TASC EPS1 EPS2 FB# A1DOT PBDOT XPBDOT OMDOT EDOT EPS1DOT EPS2DOT GAMMA
    DR DTH A0 B0 M2 SINI SHAPMAX MTOT KIN KOM H3 H4 STIG NHARM
"""
ALIKE = pattern(ALIKE_NAMES)
# tempo2 has no reading of these, so PINT's is the right one.
PINTS_OWN = pattern(
    """ECL K96 PHOFF DMJUMP SWP NE_SW# SWEPOCH SWX* CMEPOCH CMX* CMWX* DMWX* WX* PW* ORBWAVE*
    EXPDIPEPS EXPDIPFREF CHROMGAUSS_* BINARY2 LNEDOT T0X_# A1X_# XR1_# XR2_# VLBIA*"""
)
# tempo2 takes a line that starts with one of these letters for a comment, unless it knows the key.
PASSED_OVER = pattern("C* I* F*")
TEMPO2S_OWN = pattern(
    """CLK_CORR_CHAIN CONSTRAIN CONSTRAINT_EFACTOR CHROMX* CGW_* IPM IPERHARM FJUMP FDDC FDDI"""
)
# A fit flag on one of these frees a whole table of values, whose derivatives neither package gives.
TABLES = ("DMMODEL", "SIFUNC", "WAVE_OM")

# Lines that describe noise, which cwcore reads itself.
NOISE = pattern(
    """TN* ADDTNGLOBALEQ (T2|DM)?(EFAC|EQUAD) GLOBAL_EFAC *ECORR ESCORR RNAMP RNIDX TDSW*
    SW(AMP|GAM|C) WHITE_NOISE_MODEL"""
)
# Those among them that change tempo2's residuals too.
NOISE_AND_TIMING = ("TNCHROMIDX", "TNSHAPELETEVENT")
# Lines that only record a fit, or steer one that cwcore does not make.
RECORDS = pattern(
    "TRES DMRES CHI2R? NTOA NITS MODE WEIGHT INFO IBOOT DMDATA DMX DMXEP_# DMXF1_# DMXF2_#"
)

# Other spellings that tempo2 has for one keyword.
SYNONYMS = {
    "RA": "RAJ",
    "DEC": "DECJ",
    "LAMBDA": "ELONG",
    "BETA": "ELAT",
    "PMLAMBDA": "PMELONG",
    "PMBETA": "PMELAT",
    "F": "F0",
    "E": "ECC",
    "XDOT": "A1DOT",
    "ECCDOT": "EDOT",
    "SOLARN0": "NE_SW",
    "NE1AU": "NE_SW",
    "TZRFREQ": "TZRFRQ",
    "CHROM_INDEX": "TNCHROMIDX",
}
# PINT's spellings of tempo2's keywords, as patterns and their replacements.
PINTS_SPELLINGS = {
    "CLOCK": "CLK",
    "NHARMS": "NHARM",
    "STIGMA|VARSIGMA": "STIG",
    "A1DOT2": "X2DOT",
    r"FD(\d+)JUMP": r"FDJUMP\1",
    "FDJUMPLOG": "FDJUMP_SCALE",
    r"EXPDIP(EP|TAU)(_\d+)": r"EXP\1\2",
    r"EXPDIPAMP(_\d+)": r"EXPPH\1",
    r"EXPDIPIDX(_\d+)": r"EXPINDEX\1",
}
SWITCHES = ("PLANET_SHAPIRO", "CORRECT_TROPOSPHERE", "DILATEFREQ")
# What each package assumes where a file is silent.
DEFAULTS = {
    "tempo2": {"NE_SW": "4", "PLANET_SHAPIRO": "Y", "CORRECT_TROPOSPHERE": "Y", "CLK": "TT(TAI)"},
    "pint": {"NE_SW": "0", "PLANET_SHAPIRO": "N", "CORRECT_TROPOSPHERE": "N", "DILATEFREQ": "N"},
}
