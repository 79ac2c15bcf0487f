"""What `pitwall ppp` prints and writes. The summary is made from the JSON object, so the two cannot disagree."""

import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edge.errors import PitwallError
from edge.formats.text import decode_text
from edge.gnss.coordinates import Vector, is_on_earth, local_axes, to_geodetic, vector
from edge.gnss.time import SECOND, format_utc, parse_utc
from edge.solve.ppp.position import UNCALIBRATED_SIGMAS_M, Position
from edge.survey.displacement import Occupation, displacement, error_measures
from edge.survey.heights import NormalHeight

VERSION = 1
CSV_HEADER = "time_utc,gps_seconds,x_m,y_m,z_m,de_mm,dn_mm,du_mm,se_mm,sn_mm,su_mm,satellites,reliability_mm,zenith_m\n"
_MAX_JSON_BYTES = 1 << 20
_OTHER_MARKER_M = 10.0

Fields = dict[str, Any]


class Earlier(NamedTuple):
    """The result of another day, for --compare."""

    occupation: Occupation
    frame: str


def position_fields(position: Position, is_kinematic: bool) -> Fields:
    """The JSON object of a position."""
    place, quality = to_geodetic(position.ecef_m), position.quality
    fields = {
        "version": VERSION,
        "station": position.station.name,
        "mode": "kinematic" if is_kinematic else "static",
        "frame": position.frame,
        "start_utc": format_utc(position.start_ns),
        "end_utc": format_utc(position.end_ns),
        "ecef_m": _metres(position.ecef_m),
        "latitude_deg": round(math.degrees(place.latitude_rad), 10),
        "longitude_deg": round(math.degrees(place.longitude_rad), 10),
        "height_m": round(place.height_m, 5),
        "sigma_m": _metres(np.sqrt(np.diag(position.covariance_m2))),
        "covariance_m2": position.covariance_m2.round(14).tolist(),
        "precision": _measures(position.covariance_m2),
        "antenna": position.station.antenna,
        "antenna_offset_m": _metres(position.station.antenna_offset_m),
        "antenna_calibrated": position.is_calibrated,
        "systems": quality.systems,
        "epochs": quality.epochs,
        "satellites": round(quality.satellites, 1),
        "observations": quality.observations,
        "rejected_codes": quality.rejected[0],
        "rejected_phases": quality.rejected[1],
        "reliability_m": round(quality.reliability_m, 5),
        "warnings": list(position.warnings),
    }
    if is_kinematic:
        enu_m = (position.track["marker_m"] - position.ecef_m) @ local_axes(position.ecef_m).T
        fields["scatter"] = _measures(enu_m.T @ enu_m / len(enu_m))
    return fields


def height_fields(height: NormalHeight, position: Position) -> Fields:
    return {
        "height_m": round(height.height_m, 4),
        "sigma_m": round(math.sqrt(height.anomaly_sigma_m**2 + position.covariance_m2[2, 2]), 4),
        "anomaly_m": round(height.anomaly_m, 4),
        "surface": height.surface,
        "inside": height.is_inside,
        "residuals": [{"name": name, "residual_m": round(left_m, 4)} for name, left_m in height.residuals_m],
    }


def displacement_fields(earlier: Earlier, position: Position, velocity_m_yr: Vector | None) -> Fields:
    """The movement since an earlier result, for the JSON object."""
    uncalibrated = None if position.is_calibrated else position.station.antenna
    now = Occupation(position.middle_ns, position.ecef_m, position.covariance_m2, uncalibrated)
    moved = displacement(earlier.occupation, now, velocity_m_yr)
    return {
        "days": round(moved.days, 2),
        "enu_m": _metres(moved.enu_m),
        "sigma_m": _metres(moved.sigma_m),
        "chi_square": round(moved.chi_square, 2),
        "probability": float(f"{moved.probability:.3g}"),
        "significant": moved.is_significant,
        "plate_motion_removed": velocity_m_yr is not None,
    }


def doubts(earlier: Earlier, position: Position) -> Iterator[str]:
    """Reasons why two positions may not be comparable."""
    if earlier.frame != position.frame:
        yield f"is in {earlier.frame!r} and this in {position.frame!r}; the frames may differ by a centimetre"
    if (distance_m := math.dist(earlier.occupation.ecef_m, position.ecef_m)) > _OTHER_MARKER_M:
        yield f"is {distance_m:.0f} m away; is it of another station?"


def read_earlier(path: Path) -> Earlier:
    """Read what `pitwall ppp --json` printed on another day."""
    with path.open("rb") as file:
        data = file.read(_MAX_JSON_BYTES)
    try:
        fields = json.loads(decode_text(data))
        if fields["version"] > VERSION:
            raise PitwallError(f"{path}: has version {fields['version']}, from a later release of Pitwall")
        time_ns = (parse_utc(fields["start_utc"]) + parse_utc(fields["end_utc"])) // 2
        uncalibrated = None if fields["antenna_calibrated"] else str(fields["antenna"])
        covariance_m2 = np.array(fields["covariance_m2"], float).reshape(3, 3)
        repeatable_m2 = covariance_m2 - np.diag(np.square(UNCALIBRATED_SIGMAS_M)) * (uncalibrated is not None)
        if not (is_on_earth(vector(fields["ecef_m"])) and np.linalg.eigvalsh(repeatable_m2)[0] > 0):
            raise ValueError
        return Earlier(Occupation(time_ns, vector(fields["ecef_m"]), covariance_m2, uncalibrated), str(fields["frame"]))
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise PitwallError(f"{path}: is not what `pitwall ppp --json` prints, which --compare needs") from None


def track_rows(position: Position) -> Iterator[str]:
    """The CSV of the position at each epoch."""
    yield CSV_HEADER
    track, axes = position.track, local_axes(position.ecef_m)
    moved_m = (track["marker_m"] - position.ecef_m) @ axes.T
    sigmas_m = np.sqrt(np.einsum("ij,njk,ik->ni", axes, track["covariance_m2"], axes))
    for fix, lengths_m in zip(track, np.hstack([moved_m, sigmas_m]), strict=True):
        time_ns = int(fix["time_ns"])
        cells = [*(f"{m:.4f}" for m in fix["marker_m"]), *(f"{1e3 * m:.1f}" for m in lengths_m), str(fix["satellites"])]
        cells += [f"{1e3 * fix['reliability_m']:.1f}", f"{fix['zenith_m']:.4f}"]
        yield f"{format_utc(time_ns)},{time_ns / SECOND:.3f},{','.join(cells)}\n"


def print_summary(result: Fields) -> None:
    """Print the result as text. A file's words are in it, so none may steer the terminal."""
    for label, text in _summary(result):
        line = "".join(sign if sign.isprintable() else "?" for sign in f"{label:15}{text}")
        print(line.encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding))


def _summary(result: Fields) -> Iterator[tuple[str, str]]:
    is_kinematic = "scatter" in result
    yield "Station", f"{result['station'] or 'unnamed'}, {result['mode']}, {result['start_utc']} to {result['end_utc']}"
    antenna, calibration = " ".join(result["antenna"].split()), "" if result["antenna_calibrated"] else "not "
    yield "Antenna", f"{antenna or 'unnamed'}, {calibration}calibrated, {result['antenna_offset_m'][2]:.4f} m up"
    ecef = "X {:.4f}  Y {:.4f}  Z {:.4f} m".format(*result["ecef_m"])
    yield "Mean marker" if is_kinematic else "Marker", f"{ecef} in {result['frame']}, at the time of the data"
    yield (
        "",
        "latitude {latitude_deg:.9f}  longitude {longitude_deg:.9f}  ellipsoidal {height_m:.4f} m".format(**result),
    )
    yield "Sigma", _millimetres(result["sigma_m"], "") + " at a typical epoch" * is_kinematic
    yield from _measure_lines("Precision", result["precision"])
    if is_kinematic:
        yield from _measure_lines("Scatter", result["scatter"])
    yield (
        "Data",
        f"{result['epochs']} epochs with {result['satellites']} satellites of {' and '.join(result['systems'])}",
    )
    yield (
        "w-test",
        "rejected {rejected_codes} codes and {rejected_phases} phases, of {observations} each".format(**result),
    )
    yield "Reliability", f"an undetected outlier moves the marker by up to {1e3 * result['reliability_m']:.1f} mm"
    if height := result.get("normal_height"):
        yield (
            "Normal height",
            "{height_m:.4f} m, sigma {sigma_m:.4f}; anomaly {anomaly_m:.4f} m ({surface})".format(**height),
        )
        for place, point in enumerate(height["residuals"]):
            yield "" if place else "Residuals", f"{1e3 * point['residual_m']:+7.1f} mm  {point['name']}"
    if moved := result.get("displacement"):
        verdict = "significant" if moved["significant"] else "not significant"
        yield "Displacement", f"{_millimetres(moved['enu_m'], '+')} in {moved['days']:.1f} days: {verdict} at 99.9%"
        yield "", f"sigma {_millimetres(moved['sigma_m'], '')}; chi-square {moved['chi_square']:.1f}"
        unknown = "it includes the plate's motion, which the sigmas allow for; --velocity removes it"
        yield "", "the plate's motion is removed" if moved["plate_motion_removed"] else unknown


def _measure_lines(label: str, measures: Fields) -> Iterator[tuple[str, str]]:
    mm = {name.removesuffix("_m"): f"{1e3 * value:.1f}" for name, value in measures.items()}
    ellipse = "ellipse {ellipse_major} by {ellipse_minor} mm".format(**mm)
    yield label, f"HRMS {mm['hrms']}  VRMS {mm['vrms']} mm; {ellipse} at {measures['ellipse_azimuth_deg']:.0f} degrees"
    yield "", "CEP {cep50}  SEP {sep50} mm at 50%; CEP {cep99}  SEP {sep99} mm at 99%".format(**mm)


def _millimetres(enu_m: list[float], sign: str) -> str:
    return "  ".join(f"{axis} {1e3 * m:{sign}.1f}" for axis, m in zip("ENU", enu_m, strict=True)) + " mm"


def _measures(covariance_m2: Any) -> Fields:
    return {name: round(value, 5) for name, value in error_measures(covariance_m2)._asdict().items()}


def _metres(values: Any) -> list[float]:
    return [round(float(value), 5) for value in values]
