"""What a conversion tells its user."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Notes:
    """The pulsar's `repairs`, which are listed, and its `cautions`, which are warned of."""

    repairs: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
