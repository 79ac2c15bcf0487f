import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.formats.compact import decode_solution, encode_solution, extend_names, quantise
from edge.formats.tables.output import format_row
from edge.gnss.records import Solution, State
from edge.gnss.time import MILLISECOND, SECOND, from_calendar

NAMES = ("amber", "Red_level-16char")
ANY_LENGTH = (st.floats() | st.integers(-20, 25).map(lambda power: 2.0**power)).map(lambda metres: round(metres, 5))
NOW_NS = from_calendar(2025, 3, 3)
USUAL = Solution(
    NOW_NS,
    "ok",
    23,
    (-135.0307, 18.4307, 6.785),
    (0.0004, 0.0005, 0.0012),
    (0.025, -0.0031, 0.0),
    "amber",
    "fixed",
    0.011,
)


def lengths(least_m, most_m):
    return st.integers(round(least_m * 1e5), round(most_m * 1e5)).map(lambda steps: steps / 1e5)


def vectors(parts):
    return st.none() | st.tuples(parts, parts, parts)


def solutions(enu, sigma, moved, detectable):
    times_ns = st.integers(0, from_calendar(2115, 12, 31) // MILLISECOND).map(lambda ms: ms * MILLISECOND)
    alarms = st.sampled_from(["none", "no-data", "movement", *NAMES])
    bases = st.sampled_from(["", "td", "float", "fixed"])
    parts = vectors(enu), vectors(sigma), vectors(moved), alarms, bases, st.none() | detectable
    return st.builds(Solution, times_ns, st.sampled_from(State.__args__), st.integers(0, 127), *parts)


def copy_of(solution):
    data = encode_solution(solution, NAMES)
    assert len(data) <= 32
    return decode_solution(data, NAMES)


@pytest.mark.parametrize(
    ("baseline_m", "moved_m", "sigma_m", "detectable_m"),
    [(1300, 0.16, 0.01, 0.04), (10_000, 0.02, 0.01, 0.04), (10_000, 0.16, 0.0025, 0.005), (171_000, 0, 0.01, 0.04)],
)
def test_the_stated_sizes_are_exact_with_the_longest_time_and_alarm(baseline_m, moved_m, sigma_m, detectable_m):
    enu, sigma, moved = ((round(size - 1e-5, 5),) * 3 for size in (baseline_m, sigma_m, moved_m))
    detectable_m = round(detectable_m - 1e-5, 5)
    solution = Solution(
        NOW_NS - MILLISECOND, "ok", 9, enu, sigma, moved if moved_m else None, "amber", "td", detectable_m
    )
    assert copy_of(solution) == solution
    fuller = solution._replace(displacement_m=(0.32,) * 3, sigma_m=(0.02001,) * 3)
    assert quantise(fuller) == copy_of(fuller) != fuller


@given(solutions(lengths(-1300, 1300), lengths(0, 0.01), lengths(-0.16, 0.16), lengths(1e-5, 0.04)))
def test_a_mine_sized_solution_comes_back_as_it_was(solution):
    assert copy_of(solution) == solution


@given(solutions(lengths(-171e3, 171e3), lengths(0, 1e4), lengths(-0.16, 0.16), lengths(0, 1e4)))
def test_sigmas_give_way_first_and_only_upwards(solution):
    copy = copy_of(solution)
    assert (copy.enu_m, copy.displacement_m) == (solution.enu_m, solution.displacement_m)
    assert all(got >= sent for got, sent in zip(copy.sigma_m or (), solution.sigma_m or (), strict=True))
    assert (copy.detectable_m or 0) >= (solution.detectable_m or 0)


@settings(max_examples=300)
@given(solutions(ANY_LENGTH, ANY_LENGTH.map(abs), ANY_LENGTH, ANY_LENGTH.map(abs)))
def test_any_lengths_fit_and_the_rows_agree_once_quantised(solution):
    at_source = quantise(solution)
    assert copy_of(at_source) == copy_of(solution) == at_source
    assert format_row(copy_of(at_source)) == format_row(at_source)


def test_a_cold_start_keeps_its_huge_sigmas():
    cold = Solution(
        NOW_NS, "settling", 7, (1200.5, -30.25, 88.0), (12.34567, 9.87654, 31.41592), None, "none", "td", 2.5
    )
    assert copy_of(cold) == cold


def test_a_collapse_on_a_long_baseline_keeps_its_size():
    copy = copy_of(USUAL._replace(enu_m=(99_000.00001, 0.0, -700.0), displacement_m=(40.12345, 0.0, -25.0)))
    assert copy.enu_m == (99_000.00001, 0.0, -700.0)
    assert copy.displacement_m == pytest.approx((40.12345, 0.0, -25.0), abs=0.001)


def test_a_row_keeps_its_rounding_and_its_negative_zero():
    solution = USUAL._replace(time_ns=NOW_NS + SECOND - 1200, enu_m=(1.234567, -1e-7, 0.0))
    assert format_row(copy_of(solution)) == format_row(solution)
    assert copy_of(USUAL._replace(sigma_m=(math.nan, 0, 0))).sigma_m is None


def test_the_bytes_of_version_1_never_change():
    data = bytes.fromhex("553bece0032f80ee7052f0707df814b4c874e244d8000450cbc22260")
    assert encode_solution(USUAL, NAMES) == data
    assert decode_solution(data, NAMES) == USUAL


def test_a_level_keeps_its_place_through_changes_of_configuration():
    backlog = encode_solution(USUAL, NAMES)
    names = extend_names(NAMES, ["yellow", "amber"])
    assert names == (*NAMES, "yellow")
    assert decode_solution(backlog, names).alarm == "amber"
    assert decode_solution(encode_solution(USUAL._replace(alarm="yellow"), names), NAMES).alarm == "level?2"


def test_a_level_past_the_end_of_a_full_list_is_still_an_alarm():
    names = extend_names((), [f"level-{number:010d}" for number in range(70)])
    assert decode_solution(encode_solution(USUAL._replace(alarm=names[62]), names), names).alarm == names[62]
    assert decode_solution(encode_solution(USUAL, names), names).alarm == "level?63"


def test_a_cut_or_lengthened_or_later_solution_is_refused():
    data = encode_solution(USUAL, NAMES)
    for bad in [*(data[:size] for size in range(len(data))), data + b"\0", data * 2, b"\x80" + data[1:]]:
        with pytest.raises(ValueError):
            decode_solution(bad, NAMES)


@settings(max_examples=300)
@given(st.binary(max_size=31))
def test_noise_raises_only_value_error(data):
    with contextlib.suppress(ValueError):
        assert format_row(decode_solution(b"\x54" + data)).count("\n") == 1
