import pytest

from cwcore.data.names import J_NAMES, canonical


@pytest.mark.needs("astropy")
@pytest.mark.parametrize("old", [name for name in J_NAMES if name.startswith("B")])
def test_a_j_name_is_the_b_name_after_precession(old):
    from astropy.coordinates import SkyCoord

    new = canonical(f"psr {old.lower()}")
    place = SkyCoord(f"{new[1:3]}h{new[3:5]}m30s {new[5:8]}d{new[8:10]}m30s").fk4
    assert 60 * place.ra.hour == pytest.approx(60 * int(old[1:3]) + int(old[3:5]) + 0.5, abs=1)
    assert int(place.dec.degree) == int(old[5:8])
