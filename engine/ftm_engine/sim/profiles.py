"""Channel settings for each kind of radio. `docs/simulator.md` says where each comes from."""

from typing import Any

from ftm_engine.units import SPEED_OF_LIGHT_M_S

_FITTED = "noise_m multipath_m nlos_m clear_m contrast offset_m nlos_noise outlier_chance outlier_m"


def _fitted(*values: Any) -> dict[str, Any]:
    return dict(zip(_FITTED.split(), values, strict=True))


# What `ftm fit` gives for Office2_80MHz.csv, Office6_40MHz.csv and RD.csv.
_TWO_WAY_80_MHZ = _fitted(0.37, 0.61, 10.1, 9.3, 0.90, 0.12, 0.12, 0.065, (-2.0, 7.8))
_TWO_WAY_40_MHZ = _fitted(0.39, 1.08, 4.5, 6.6, 0.75, -0.2, 0.15, 0.068, (-4.2, 17.7))
_BROADCAST_40_MHZ = _fitted(0.68, 1.04, 1.0, 6.9, 0.34, 0.0, 0.08, 0.052, (-9.2, 3.8))
_GAUSSIAN = {"nlos_m": 0, "outlier_chance": 0}


def _wifi(width_mhz: int) -> dict[str, Any]:
    """Errors that a wider channel resolves shrink by √2 with each doubling of its width."""

    def scaled(errors: dict[str, Any], fitted_mhz: int) -> dict[str, Any]:
        factor = (fitted_mhz / width_mhz) ** 0.5
        return errors | {key: round(factor * errors[key], 3) for key in ("noise_m", "multipath_m")}

    two_way = (_TWO_WAY_40_MHZ, 40) if width_mhz <= 40 else (_TWO_WAY_80_MHZ, 80)
    return {
        "broadcast": scaled(_BROADCAST_40_MHZ, 40),
        "two_way": scaled(*two_way),
        "resolution_m": SPEED_OF_LIGHT_M_S / (width_mhz * 1e6),
    }


def profile(name: str) -> dict[str, Any]:
    if name in ("wifi-20", "wifi-40", "wifi-80", "wifi-160"):
        return _wifi(int(name.removeprefix("wifi-")))
    if name == "data-ack":
        errors = _GAUSSIAN | {"noise_m": 0.39, "multipath_m": 0.5, "loss": 0}
        return {"two_way": errors, "resolution_m": SPEED_OF_LIGHT_M_S / 22e6}
    if name == "uwb":
        errors = _GAUSSIAN | {"noise_m": 0.023, "multipath_m": 0, "nlos_noise": 0, "loss": 0}
        radio = {"resolution_m": SPEED_OF_LIGHT_M_S / 499.2e6, "link_bias_m": 0, "hidden_share": 0}
        return {"broadcast": errors, "two_way": errors, **radio}
    raise ValueError(
        "the profile must be wifi-20, wifi-40, wifi-80, wifi-160, data-ack, uwb, "
        "or a scenario file that ends in .toml"
    )


def overlaid(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The changes win, at any depth."""
    deeper = {
        key: overlaid(base[key], value)
        for key, value in changes.items()
        if isinstance(value, dict) and isinstance(base.get(key), dict)
    }
    return base | changes | deeper
